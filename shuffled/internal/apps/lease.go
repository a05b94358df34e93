package apps

import (
	"errors"
	"fmt"
	"sync/atomic"
	"time"
)

// The bounds on a lease's term, and the step of the clock that it runs on.
const (
	MinLease  = time.Second
	MaxLease  = 30 * 24 * time.Hour
	LeaseTick = 250 * time.Millisecond
)

// ErrUnknown means that an application is not registered, or no longer is.
var ErrUnknown = errors.New("the application is not registered")

// lease is an application's claim on its files.
//
// Only the term is stored. Time is told by the registry's own clock, which starts
// at zero and moves only when it is told to, so a daemon that was down, paused
// or out of reach counts none of that against an engine, and renewing writes nothing.
type lease struct {
	term atomic.Int64 // 0 without a lease
	ends atomic.Int64 // on the registry's clock, or expired
}

const expired = -1

func checkTerm(term time.Duration) error {
	if term != 0 && (term < MinLease || term > MaxLease) {
		return fmt.Errorf("a lease lasts from %v to %d days, not %v", MinLease, MaxLease/(24*time.Hour), term)
	}
	return nil
}

// Lease returns the term of the application's lease, or 0.
func (a *App) Lease() time.Duration { return time.Duration(a.lease.term.Load()) }

// Renew starts a new term, and returns its length. It never waits for the disk.
func (r *Registry) Renew(app *App) (time.Duration, error) {
	for {
		ends, term := app.lease.ends.Load(), app.Lease()
		if ends == expired {
			return 0, ErrUnknown
		}
		// The clock's next step may be only a moment away.
		if app.lease.ends.CompareAndSwap(ends, r.clock.Load()+int64(term+LeaseTick)) {
			return term, nil
		}
	}
}

// LeaseLeft returns the time until a leased application expires.
func (r *Registry) LeaseLeft(app *App) time.Duration {
	return max(time.Duration(app.lease.ends.Load()-r.clock.Load()), 0)
}

// Tick moves the leases' clock on by [LeaseTick]. It returns the applications
// that have expired, which can no longer be renewed, until each has been retired.
func (r *Registry) Tick() (lapsed []*App) {
	now := r.clock.Add(int64(LeaseTick))
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, app := range r.byID {
		if app.Lease() == 0 {
			continue
		}
		if ends := app.lease.ends.Load(); ends < now && app.lease.ends.CompareAndSwap(ends, expired) {
			lapsed = append(lapsed, app)
		}
	}
	return lapsed
}

// setTerm changes a registered application's lease, and renews it.
func (r *Registry) setTerm(app *App, term time.Duration) error {
	r.mu.Lock() // keeps Tick out
	defer r.mu.Unlock()
	if app.lease.ends.Load() == expired {
		return errExpiring
	}
	app.lease.term.Store(int64(term))
	_, err := r.Renew(app)
	return err
}

var errExpiring = errors.New("the application's lease has expired, and its files are being deleted")
