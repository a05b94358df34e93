package store

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/shuffled/control"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

var errHang = errors.New("this probe does not return")

// fakeProbe returns whatever it was last told to.
type fakeProbe struct {
	next    atomic.Pointer[finding]
	running atomic.Int32
}

func (p *fakeProbe) check() finding {
	if p.running.Add(1) > 1 {
		panic("two probes of one kind are in flight")
	}
	defer p.running.Add(-1)
	for p.next.Load().err == errHang {
		time.Sleep(100 * time.Millisecond)
	}
	return *p.next.Load()
}

func TestEachFaultHasItsStateAndPasses(t *testing.T) {
	const reserve, interval, timeout = 100, 10 * time.Second, 30 * time.Second
	roomy := finding{free: reserve, total: 1000}
	for name, c := range map[string]struct {
		read, write finding
		stuckCall   bool
		want        control.DiskState
	}{
		"below the reserve":    {read: finding{free: reserve - 1, total: 1000}, want: control.DiskFull},
		"no inodes":            {read: roomy, write: finding{err: unix.ENOSPC}, want: control.DiskFull},
		"read-only":            {read: roomy, write: finding{err: unix.EROFS}, want: control.DiskUnwritable},
		"writes hang":          {read: roomy, write: finding{err: errHang}, want: control.DiskUnwritable},
		"gone":                 {read: finding{err: unix.ENOENT}, write: finding{err: unix.ENOENT}, want: control.DiskMissing},
		"gone between probes":  {read: roomy, write: finding{err: unix.ENOENT}, want: control.DiskMissing},
		"reads fail":           {read: finding{err: unix.EIO}, want: control.DiskSick},
		"reads hang":           {read: finding{err: errHang}, want: control.DiskSick},
		"bytes change":         {read: roomy, write: finding{err: errReadBack}, want: control.DiskSick},
		"only real calls hang": {read: roomy, stuckCall: true, want: control.DiskSick},
		"no descriptors":       {read: finding{err: unix.EMFILE}, write: finding{err: fmt.Errorf("%w: %w", errReadBack, unix.ENOMEM)}, want: control.DiskOK},
	} {
		synctest.Test(t, func(t *testing.T) {
			disk, stop := &Disk{path: "/disk", maxCalls: 2}, make(chan struct{})
			defer close(stop)
			var read, write fakeProbe
			heal := func() { read.next.Store(&roomy); write.next.Store(&finding{}) }
			heal()
			var changes atomic.Int32
			cfg := WatchConfig{Reserve: reserve, Interval: interval, Timeout: timeout, Changed: func(control.DiskStatus) { changes.Add(1) }}
			go newWatcher(disk, cfg, read.check, write.check).run(stop)
			expect := func(after time.Duration, want control.DiskState) {
				time.Sleep(after)
				err := disk.enter("app")
				if err == nil {
					disk.leave()
				}
				if got := disk.Status(); got.State != want || (err != nil) != (want == control.DiskSick) || got.TotalBytes != roomy.total {
					t.Errorf("%s: want %s, and got %+v, %v", name, want, got, err)
				}
				if want != control.DiskSick {
					hung, begun := want != control.DiskOK && c.write.err == errHang, false
					if err := disk.AwaitWrite(func() error { begun = true; return nil }); begun == hung || errors.Is(err, errDiskHung) != hung {
						t.Errorf("%s: a write was begun: %v, and gives %v", name, begun, err)
					}
				}
			}
			expect(time.Minute, control.DiskOK)
			read.next.Store(&c.read)
			write.next.Store(&c.write)
			if c.stuckCall {
				rig.Check(t, disk.enter("app"))
			}
			if c.stuckCall || c.read.err == errHang || c.write.err == errHang {
				expect(timeout-2*time.Second, control.DiskOK)
			}
			expect(interval+timeout, c.want)
			if heal(); c.stuckCall {
				disk.leave()
			}
			expect(2*time.Second, control.DiskOK)
			if c.want != control.DiskOK && changes.Load() < 2 {
				t.Errorf("%s: %d changes were reported", name, changes.Load())
			}
		})
	}
}

func TestProbesMeasureARealDirectoryAndLeaveNothing(t *testing.T) {
	disk := &Disk{path: t.TempDir()}
	portable, err := createAndUnlink(disk.path)
	rig.Check(t, err)
	defer portable.Close()
	if read, write := disk.probeReads(), disk.probeWrites(); read.err != nil || write.err != nil || read.total < read.free || read.free <= 0 {
		t.Errorf("got %+v and %+v", read, write)
	}
	rig.Check(t, os.Remove(disk.path))
	if read, write := disk.probeReads(), disk.probeWrites(); !isAbsent(read.err) || write.err == nil {
		t.Errorf("without the directory: %+v and %+v", read, write)
	}
}

func TestASaturatedDiskServesApplicationsInRotation(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk, order := &Disk{maxCalls: 1}, ""
		rig.Check(t, disk.enter("a"))
		for _, app := range strings.Split("aaaaaabbc", "") {
			go func() {
				if disk.enter(app) == nil {
					order += app
					disk.leave()
				}
			}()
			synctest.Wait()
		}
		disk.leave()
		if synctest.Wait(); order != "abcabaaaa" {
			t.Errorf("the order was %s", order)
		}
	})
}

func TestNoTurnIsLostOrDoubledWhileWaitersGiveUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		disk := &Disk{maxCalls: 3}
		var inside, gaveUp atomic.Int32
		var callers sync.WaitGroup
		for i := range 80 {
			callers.Go(func() {
				for range 8 {
					if disk.enter(fmt.Sprint(i%7)) != nil {
						gaveUp.Add(1)
						continue
					}
					if inside.Add(1) > disk.maxCalls {
						t.Error("too many calls are in flight")
					}
					time.Sleep(10 * recheckEvery) // so that turns end at the very moments when waiters give up
					inside.Add(-1)
					disk.leave()
				}
			})
		}
		callers.Wait()
		if q := &disk.queue; gaveUp.Load() == 0 || disk.Status().Calls != 0 || q.spare+len(q.waiters)+len(q.rotation) != 0 {
			t.Errorf("%d gave up, and %d calls are left with the queue %+v", gaveUp.Load(), disk.Status().Calls, q)
		}
	})
}

func TestOnlyTheFirstSearchWaitsForAHungDisk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := openStore(t, 4)
		outputs := []rig.Output{rig.NewOutput("a", 10), rig.NewOutput("b", 20)}
		for _, output := range outputs {
			publish(t, s, output)
		}
		s.disks[0], s.disks[1] = s.disks[1], s.disks[0]
		hung, began := s.disks[0], time.Now()
		rig.Check(t, hung.enter("app"))
		defer hung.leave()
		for _, output := range outputs {
			expectServed(t, s, output)
		}
		if waited := time.Since(began); waited != searchPatience {
			t.Errorf("the lookups took %v", waited)
		}
		// What is nowhere else may be on that disk, so it is not called missing.
		time.AfterFunc(time.Minute, func() { hung.health.Store(&control.DiskStatus{State: control.DiskSick}) })
		if _, err := lookUp(s, "c"); !errors.Is(err, errIsolated) || !MayPass(err) {
			t.Errorf("got %v", err)
		}
		time.Sleep(2 * recheckEvery)
	})
}

func TestAnIndexIsNeverPairedWithAnotherDisksCopyBecauseItsOwnFailed(t *testing.T) {
	s := openStore(t, 10)
	publish(t, s, rig.NewOutput("m", 10))
	rig.Check(t, os.MkdirAll(s.disks[1].join("m"), 0o755))
	rig.Check(t, os.WriteFile(s.disks[1].join("m/data"), make([]byte, 10), 0o600))
	spec := specOf("m")
	spec.ReadIndex = func(name string, r io.ReaderAt, size int64) (format.Index, error) {
		s.disks[0].health.Store(&control.DiskStatus{State: control.DiskSick})
		return format.ReadIndex(name, r, size)
	}
	if _, err := s.Load("m", spec); !errors.Is(err, errIsolated) {
		t.Errorf("got %v", err)
	}
}

func TestAPanicInASearchReachesItsCallerAndFreesItsTurn(t *testing.T) {
	s := openStore(t, 4)
	output := rig.NewOutput("m", 10)
	publish(t, s, output)
	defer func() {
		if cause := fmt.Sprint(recover()); !strings.Contains(cause, "a planted bug") {
			t.Errorf("recovered %s", cause)
		}
		expectServed(t, s, output)
	}()
	spec := specOf("m")
	spec.ReadIndex = func(string, io.ReaderAt, int64) (format.Index, error) { panic("a planted bug") }
	_, _ = s.Load("m", spec)
}
