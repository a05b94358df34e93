package store

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

const (
	// maxDiskWait is how long a call queues for a disk. It is just under the time
	// that stock clients wait for a reply.
	maxDiskWait = 170 * time.Second
	// recheckEvery is how often those who wait for a disk look whether it has been isolated.
	recheckEvery = time.Second

	// Disk.calls holds two counts, so that one atomic addition keeps both: in its
	// low half the calls in flight or waiting, and above that those that have ended.
	oneEnded = 1 << 32

	// housekeeping takes the turns that serve no fetch. No application has this id.
	housekeeping = ""
)

var errDiskHung = errors.New("earlier calls to this disk have not returned")

func pending(calls int64) int32 { return int32(calls) }
func ended(calls int64) int32   { return int32(calls >> 32) }

// enter waits for a turn on behalf of an application, which leave gives back. It
// takes no lock unless the disk is saturated.
func (d *Disk) enter(app string) error {
	if err := d.isolation(); err != nil {
		return err
	}
	if pending(d.calls.Add(1)) <= d.maxCalls {
		return nil
	}
	return d.wait(app)
}

func (d *Disk) leave() {
	if pending(d.calls.Add(oneEnded-1)) >= d.maxCalls {
		d.queue.grant()
	}
}

// progress tells the watcher that a long turn is not a hung one.
func (d *Disk) progress() { d.calls.Add(oneEnded) }

func (d *Disk) wait(app string) error {
	turn := d.queue.join(app)
	if turn == nil {
		return nil
	}
	began, recheck := time.Now(), time.NewTicker(recheckEvery)
	defer recheck.Stop()
	for {
		select {
		case <-turn:
			return nil
		case <-recheck.C:
		}
		err := d.isolation()
		if err == nil && time.Since(began) >= maxDiskWait {
			err = fmt.Errorf("%s: %w", d.path, errDiskHung)
		}
		if err != nil && d.queue.quit(app, turn, d.uncount) {
			return err
		}
	}
}

// uncount takes a waiter out of the count, unless calls that just left have already counted on it.
func (d *Disk) uncount() bool {
	for {
		calls := d.calls.Load()
		if pending(calls) <= d.maxCalls {
			return false
		}
		if d.calls.CompareAndSwap(calls, calls-1) {
			return true
		}
	}
}

// Await runs a long call, and stops waiting for it if the disk is isolated meanwhile.
func (d *Disk) Await(call func() error) error { return await(call, d.isolation) }

// AwaitWrite is [Disk.Await] for a call that changes the disk, and also gives up on one that
// serves reads and hangs writes. No call is begun there, as each would keep a turn from the reads.
func (d *Disk) AwaitWrite(call func() error) error {
	if err := d.writeStall(); err != nil {
		return err
	}
	return await(call, d.writeStall)
}

func await(call, obstacle func() error) error {
	result := make(chan error, 1)
	go func() { result <- call() }()
	recheck := time.NewTicker(recheckEvery)
	defer recheck.Stop()
	for {
		select {
		case err := <-result:
			return err
		case <-recheck.C:
			if err := obstacle(); err != nil {
				return err
			}
		}
	}
}

// fairQueue hands out turns to each application in rotation, and within one in
// order of arrival. So a call waits behind one of each other application's, however many those have.
type fairQueue struct {
	mu       sync.Mutex
	waiters  map[string][]chan struct{}
	rotation []string // the keys of waiters
	spare    int      // turns that were granted before their waiter had joined
}

// join returns a channel that is closed when the turn comes, or nil if it has.
func (q *fairQueue) join(app string) chan struct{} {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.spare > 0 {
		q.spare--
		return nil
	}
	if q.waiters == nil {
		q.waiters = map[string][]chan struct{}{}
	}
	if len(q.waiters[app]) == 0 {
		q.rotation = append(q.rotation, app)
	}
	turn := make(chan struct{})
	q.waiters[app] = append(q.waiters[app], turn)
	return turn
}

func (q *fairQueue) grant() {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.rotation) == 0 {
		q.spare++
		return
	}
	app := q.rotation[0]
	line := q.waiters[app]
	close(line[0])
	if q.rotation = q.rotation[1:]; len(line) == 1 {
		delete(q.waiters, app)
	} else {
		q.waiters[app], q.rotation = line[1:], append(q.rotation, app)
	}
}

// quit removes a waiter whose turn has not come, if allowed agrees.
func (q *fairQueue) quit(app string, turn chan struct{}, allowed func() bool) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	line := q.waiters[app]
	i := slices.Index(line, turn)
	if i < 0 || !allowed() {
		return false
	}
	if q.waiters[app] = slices.Delete(line, i, i+1); len(line) == 1 {
		delete(q.waiters, app)
		q.rotation = slices.DeleteFunc(q.rotation, func(other string) bool { return other == app })
	}
	return true
}
