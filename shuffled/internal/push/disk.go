package push

import (
	"cmp"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// How long work may stand still on a disk before its caller goes on without it.
const (
	// reservePatience leaves time to offer the other disks before the coordinator gives up.
	reservePatience = 5 * time.Second
	// writePatience frees a push's memory well before those that wait for it give up.
	writePatience = 10 * time.Second
	// commitPatience is long, because what a commit leaves out may be a loss.
	commitPatience = time.Minute
	// lookEvery is the unit of patience. Counting ticks keeps a pause of the process from being blamed on a disk.
	lookEvery = time.Second
)

var errOverdue = errors.New("a call to the disk has not returned")

// disk is a local directory. A system call on a hung one obeys no deadline, so all
// work on it goes through await, which can leave that behind.
type disk struct {
	*store.Disk
	// overdue counts the work that was left behind, and has not ended. Meanwhile the
	// disk takes no pushes, which bounds the memory that such work holds.
	overdue atomic.Int32
}

func (d *disk) holds(l *location) bool { return l != nil && l.disk == d }

// trouble returns why a write would fail or hang, as far as the store knows.
func (d *disk) trouble() error {
	if status := d.Status(); status.State != control.DiskOK && status.State != control.DiskFull {
		return fmt.Errorf("%s: %s", status.Path, status.Cause)
	}
	return nil
}

// stalled reports whether a write would fail or hang, by the store's word or by work that was left behind.
func (d *disk) stalled() bool { return d.trouble() != nil || d.overdue.Load() > 0 }

// refusal returns why the disk takes no new data.
func (d *disk) refusal() error {
	switch status := d.Status(); {
	case status.State != control.DiskOK:
		return fmt.Errorf("%s: %s", status.Path, status.Cause)
	case d.overdue.Load() > 0:
		return fmt.Errorf("%s: %w", status.Path, errOverdue)
	}
	return nil
}

// listPatience is short for a disk that is known to hang. Whoever needs what is there asks again.
func (d *disk) listPatience() time.Duration {
	if d.overdue.Load() > 0 {
		return lookEvery
	}
	return commitPatience
}

// await runs work, which counts its steps. If one takes too long, or the store finds
// the disk at fault meanwhile, it returns errOverdue while the work goes on.
func (d *disk) await(patience time.Duration, work func(steps *atomic.Int64) error) error {
	var steps atomic.Int64
	result := make(chan error, 1)
	go func() { result <- work(&steps) }()
	look := time.NewTicker(lookEvery)
	defer look.Stop()
	for seen, still := int64(0), time.Duration(0); still < patience && (still == 0 || d.trouble() == nil); {
		select {
		case err := <-result:
			return err
		case <-look.C:
		}
		if now := steps.Load(); now != seen {
			seen, still = now, 0
		} else {
			still += lookEvery
		}
	}
	d.overdue.Add(1)
	go func() {
		<-result
		d.overdue.Add(-1)
	}()
	return fmt.Errorf("%s: %w", d.Path(), errOverdue)
}

// each works through those of the locations that are on this disk, until one gives an error.
func (d *disk) each(locations []*location, patience time.Duration, do func(*location) error) error {
	return d.await(patience, func(steps *atomic.Int64) error {
		for _, l := range locations {
			if !d.holds(l) {
				continue
			}
			if err := do(l); err != nil {
				return err
			}
			steps.Add(1)
		}
		return nil
	})
}

// onEachDisk calls do for all disks at once, and returns the first of their errors.
func (f *Frontend) onEachDisk(do func(*disk) error) error {
	failures := make([]error, len(f.disks))
	var others sync.WaitGroup
	for i, d := range f.disks[1:] {
		others.Go(func() { failures[1+i] = do(d) })
	}
	failures[0] = do(f.disks[0])
	others.Wait()
	return cmp.Or(failures...)
}

// onLocations works through locations, on all disks at once. One that hangs is left to finish later.
func (f *Frontend) onLocations(locations []*location, patience time.Duration, do func(*location) error) {
	if len(locations) > 0 {
		_ = f.onEachDisk(func(d *disk) error { return d.each(locations, patience, do) }) // Pushes and commits report such a disk.
	}
}
