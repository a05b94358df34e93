package fetcher

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"time"
)

// run starts the fetch, calls consume, and cleans up after it.
func (f *Fetcher) run(ctx context.Context, mode mode, consume func(*session) error) (err error) {
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	err = f.update(func(time.Time) error {
		if f.stop != nil {
			return errors.New("fetcher: a fetcher can be ranged over only once")
		}
		f.mode, f.stop = mode, stop
		return nil
	})
	if err != nil {
		return err
	}

	s := &session{Fetcher: f, ctx: ctx}
	workEnded, notifierEnded := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(notifierEnded)
		f.notify(workEnded)
	}()
	s.workers.Go(s.dispatch)
	defer func() {
		stop(ErrClosed)
		s.workers.Wait()
		close(workEnded)
		<-notifierEnded
		if cleanErr := f.cleanUp(); err == nil {
			err = cleanErr
		}
	}()
	return consume(s)
}

// session is a fetcher while it runs.
type session struct {
	*Fetcher
	// ctx ends with the fetch, and its cause says why.
	ctx     context.Context
	workers sync.WaitGroup
	// lookups counts the questions about holders in flight, under Fetcher.mu.
	lookups int
	// lastPeer is the one that answered last, modulo their number, or 0 before any has been asked.
	lastPeer atomic.Int64
}

func (f *Fetcher) cleanUp() error {
	f.mu.Lock()
	f.closed = true
	f.release(f.ready...)
	f.ready, f.readyBytes, f.runs = nil, 0, nil
	f.mu.Unlock()
	f.leavePool()
	if err := f.temp.Remove(); err != nil {
		return localError(err)
	}
	return nil
}

// dispatch starts transfers and merges as they fall due, until the fetch ends.
func (s *session) dispatch() {
	timer := time.NewTimer(0)
	defer timer.Stop()
	for s.ctx.Err() == nil {
		if wakeAt := s.startWork(); wakeAt.IsZero() {
			timer.Stop()
		} else {
			timer.Reset(time.Until(wakeAt))
		}
		select {
		case <-s.wakeDispatcher:
		case <-timer.C:
		case <-s.ctx.Done():
		}
	}
}

func (s *session) startWork() (wakeAt time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.schedule.complete() {
		return time.Time{}
	}
	if s.mode == mergedRecords {
		s.startMerges()
	}
	s.startLookups()
	for !s.backedUp() {
		var b *batch
		if b, wakeAt = s.schedule.next(time.Now(), s.pool); b == nil {
			break
		}
		t := s.newTransfer(b)
		s.workers.Go(t.run)
	}
	return wakeAt
}

// notify runs the callbacks, outside any lock, until work has ended and none is left.
func (f *Fetcher) notify(workEnded <-chan struct{}) {
	for last := false; !last; {
		select {
		case <-f.wakeNotifier:
		case <-workEnded:
			last = true
		}
		for call := f.nextCallback(); call != nil; call = f.nextCallback() {
			call()
		}
	}
}

func (f *Fetcher) nextCallback() (call func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.callbacks) > 0 {
		call, f.callbacks = f.callbacks[0], f.callbacks[1:]
	}
	return call
}
