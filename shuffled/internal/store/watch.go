package store

import (
	"cmp"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shuffle/shuffle/internal/units"
	"github.com/shuffle/shuffle/shuffled/control"
)

// firstLookWait bounds how long a slow disk delays the daemon's start or end.
const firstLookWait = time.Second

var errIsolated = errors.New("the disk is isolated")

// WatchConfig says how the disks are probed.
type WatchConfig struct {
	// Reserve is the free space, in bytes, below which a disk takes no new data.
	Reserve int64
	// Interval is the time between write probes. Reads and space are looked at every second, or as often.
	Interval time.Duration
	// Timeout is how long a disk may go without an answer.
	Timeout time.Duration
	// Changed is told of each new state, except a first one that is ok.
	Changed func(control.DiskStatus)
}

// Watch probes the disks until the store is closed. It returns once their states are known, or after a second.
func (s *Store) Watch(cfg WatchConfig) {
	var watchers []*watcher
	for _, disk := range s.disks {
		w := newWatcher(disk, cfg, disk.probeReads, disk.probeWrites)
		watchers = append(watchers, w)
		s.sweeper.Go(func() { w.run(s.stop) })
	}
	late := time.After(firstLookWait)
	for _, w := range watchers {
		select {
		case <-w.known:
		case <-late:
			return
		}
	}
}

// Status returns what is known of the disk, and never waits for it. New data
// belongs only on a disk whose state is [control.DiskOK].
func (d *Disk) Status() control.DiskStatus {
	status := control.DiskStatus{State: control.DiskOK}
	if known := d.health.Load(); known != nil {
		status = *known
	}
	status.Path, status.Calls = d.path, int(pending(d.calls.Load()))
	return status
}

// isolation returns why the disk must be left alone, or nil.
func (d *Disk) isolation() error {
	if known := d.health.Load(); known != nil && known.State == control.DiskSick {
		return fmt.Errorf("%s: %w: %s", d.path, errIsolated, known.Cause)
	}
	return nil
}

// writeStall returns why a write must not be waited for, or nil.
func (d *Disk) writeStall() error {
	if d.writesHang.Load() {
		return fmt.Errorf("%s: %w", d.path, errDiskHung)
	}
	return d.isolation()
}

// finding is the result of a probe.
type finding struct {
	err         error
	free, total int64
}

// probe runs one check at a time, so a hung disk holds one thread for it and no more.
type probe struct {
	check   func() finding
	result  chan finding
	running bool
	age     time.Duration // since the last one began
	last    finding
	heard   bool
}

func (p *probe) start() {
	p.running, p.age = true, 0
	go func() { p.result <- p.check() }()
}

func (p *probe) overdue(timeout time.Duration) bool { return p.running && p.age >= timeout }

func (p *probe) finish(found finding) {
	p.running, p.heard = false, true
	for _, ours := range []error{unix.EMFILE, unix.ENFILE, unix.ENOMEM, unix.EINTR} {
		if errors.Is(found.err, ours) { // That says nothing about the disk.
			return
		}
	}
	if found.total == 0 {
		found.free, found.total = p.last.free, p.last.total
	}
	p.last = found
}

// watcher decides one disk's state. It measures time in its own ticks, so that
// a pause of the whole process is not taken for the disk's.
type watcher struct {
	WatchConfig
	disk        *Disk
	period      time.Duration
	read, write probe
	known       chan struct{}

	// The probes may be answered from the kernel's caches, so the real calls are watched too.
	ended int32
	quiet time.Duration // for which some were in flight and none ended
}

func newWatcher(disk *Disk, cfg WatchConfig, read, write func() finding) *watcher {
	return &watcher{
		WatchConfig: cfg, disk: disk, known: make(chan struct{}),
		period: max(min(time.Second, cfg.Interval, cfg.Timeout/4), time.Millisecond),
		read:   probe{check: read, result: make(chan finding, 1)},
		write:  probe{check: write, result: make(chan finding, 1)},
	}
}

func (w *watcher) run(stop <-chan struct{}) {
	ticker := time.NewTicker(w.period)
	defer ticker.Stop()
	w.read.start()
	w.write.start()
	for known := false; ; {
		select {
		case <-ticker.C:
			w.tick()
		case found := <-w.read.result:
			w.read.finish(found)
		case found := <-w.write.result:
			w.write.finish(found)
		case <-stop:
			w.awaitProbes()
			return
		}
		if w.read.heard || w.read.age >= w.Timeout {
			w.publish()
		}
		if !known && w.read.heard && w.write.heard {
			known = true
			close(w.known)
		}
	}
}

func (w *watcher) awaitProbes() {
	deadline := time.Now().Add(firstLookWait)
	for _, p := range []*probe{&w.read, &w.write} {
		if p.running {
			select {
			case <-p.result:
			case <-time.After(time.Until(deadline)):
			}
		}
	}
}

func (w *watcher) tick() {
	if w.read.age += w.period; !w.read.running {
		w.read.start()
	}
	if w.write.age += w.period; !w.write.running && (w.write.age >= w.Interval || w.write.last.err != nil) {
		w.write.start()
	}
	if calls := w.disk.calls.Load(); pending(calls) > 0 && ended(calls) == w.ended {
		w.quiet += w.period
	} else {
		w.quiet, w.ended = 0, ended(calls)
	}
}

// judge isolates a disk only for its reads. Writes are often slow on a busy
// disk that still serves well, and a refused read can have a task rerun.
func (w *watcher) judge() (state control.DiskState, cause string) {
	read, write := w.read.last, w.write.last
	switch {
	case w.quiet > w.Timeout, w.read.overdue(w.Timeout):
		return control.DiskSick, fmt.Sprintf("no read has returned for %v", w.Timeout)
	case isAbsent(read.err), read.err == nil && isAbsent(write.err): // Either probe may be the first to see it.
		return control.DiskMissing, cmp.Or(read.err, write.err).Error()
	case read.err != nil, errors.Is(write.err, errReadBack):
		return control.DiskSick, cmp.Or(read.err, write.err).Error()
	case w.write.overdue(w.Timeout):
		return control.DiskUnwritable, fmt.Sprintf("a write has not finished in %v", w.Timeout)
	case errors.Is(write.err, unix.ENOSPC), errors.Is(write.err, unix.EDQUOT):
		return control.DiskFull, write.err.Error()
	case write.err != nil:
		return control.DiskUnwritable, write.err.Error()
	case read.total > 0 && read.free < w.Reserve: // Some filesystems have no size.
		return control.DiskFull, fmt.Sprintf("free space is below the reserve of %v", units.Size(w.Reserve))
	}
	return control.DiskOK, ""
}

func (w *watcher) publish() {
	before := w.disk.Status()
	now := control.DiskStatus{Path: w.disk.path, Since: before.Since, FreeBytes: w.read.last.free, TotalBytes: w.read.last.total}
	if now.State, now.Cause = w.judge(); now.State != before.State || now.Since.IsZero() {
		now.Since = time.Now()
	}
	w.disk.writesHang.Store(w.write.overdue(w.Timeout))
	w.disk.health.Store(&now)
	if now.State != before.State {
		w.Changed(now)
	}
}
