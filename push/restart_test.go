package push_test

import (
	"context"
	"io"
	"sync"
	"testing"
	"time"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/push"
)

func TestACoordinatorThatRemembersNothingCanUseANameAgain(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 1}).job(1, 2)
	j.start(j.Client, 0, 0).push(1, 100).commit()
	j.commit()
	check(t, j.coordinator.Close())
	j.config.Dir = ""
	j.startCoordinator()
	again := j.start(j.Client, 0, 1).push(2, 100).commit()
	j.commit()
	j.expect(again)
}

func TestFilesStillCountOnADaemonThatTheNextCoordinatorDoesNotList(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 2}).job(1, 2)
	a := j.start(j.Client, 0, 0).push(1, 100).commit()
	check(t, j.coordinator.Close())
	j.config.Daemons = j.config.Daemons[1:]
	j.startCoordinator()
	j.commit()
	j.expect(a)
	if check(t, j.Remove(t.Context(), j.Name)); len(j.daemons[0].committed(j.Name)) > 0 {
		t.Error("they outlast their shuffle")
	}
}

func TestAShutdownDoesNotWaitForWritersAndLosesNothing(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 3, copies: 2}).job(1, 6)
	a, down := j.start(j.Client, 0, 0), make(chan struct{})
	var writer sync.WaitGroup
	writer.Go(func() {
		for a.tryPush(1, 2<<10) == nil { // An error lasts until the commit.
			select {
			case <-down:
				return
			case <-time.After(time.Millisecond):
			}
		}
	})
	eventually(t, "pushes arrive", func() bool { return j.daemons[0].batches() > 20 })
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	err := j.daemons[0].server.Shutdown(ctx)
	close(down)
	writer.Wait()
	check(t, err)
	a.commit()
	j.daemons[0].start()
	j.daemons[1].stop() // So only the copies that the shutdown committed are left of some locations.
	j.commit()
	j.expect(a)
}

func TestAnEmptyBatchArrives(t *testing.T) {
	t.Parallel()
	r := newRig(t, options{daemons: 1})
	for _, codec := range []format.Codec{format.None, format.LZ4, format.Snappy, format.Zstd, format.Deflate, format.Gzip} {
		j := &job{r, push.Shuffle{Name: codec.String(), Maps: 1, Partitions: 1, Codec: codec}}
		a := j.start(j.Client, 0, 0)
		check(t, a.Push(0, nil))
		a.commit()
		j.commit()
		var got []string
		for segment, err := range j.fetcher(nil).Segments(t.Context()) {
			check(t, err)
			payload, err := io.ReadAll(segment.Payload)
			check(t, err)
			got = append(got, string(payload))
		}
		if len(got) != 1 || got[0] != "" {
			t.Errorf("%v: got %q", codec, got)
		}
	}
}
