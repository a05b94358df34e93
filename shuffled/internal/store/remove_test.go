package store

import (
	"context"
	"errors"
	"os"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

func TestADeleteThatWasGivenUpSparesWhatIsWrittenAfterwards(t *testing.T) {
	for want, giveUp := range map[error]func(*Disk, context.CancelFunc){
		errIsolated:      func(d *Disk, _ context.CancelFunc) { d.health.Store(&control.DiskStatus{State: control.DiskSick}) },
		errDiskHung:      func(d *Disk, _ context.CancelFunc) { d.writesHang.Store(true) },
		context.Canceled: func(_ *Disk, cancel context.CancelFunc) { cancel() },
	} {
		synctest.Test(t, func(t *testing.T) {
			s := openStore(t, 0)
			disk, output := s.disks[0], rig.NewOutput("stage/m", 10)
			publish(t, s, output)
			ctx, cancel := context.WithCancel(t.Context())
			defer cancel()
			healed, result := make(chan struct{}), make(chan error, 1)
			go func() { result <- s.RemoveContext(ctx, "stage", func(string) bool { <-healed; return true }) }()
			synctest.Wait()
			giveUp(disk, cancel)
			time.Sleep(2 * recheckEvery)
			publish(t, s, output) // The stage is run again.
			close(healed)
			synctest.Wait()
			if _, err := os.Stat(disk.join("stage/m/data")); err != nil {
				t.Errorf("after %q, the new output has gone: %v", want, err)
			}
			if err := <-result; !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		})
	}
}
