package replica

import (
	"maps"
	"slices"
	"time"

	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/ledger"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
)

// use is the lease of an application's copies here. It is guarded by the keeper's lock.
type use struct {
	// idle is the time since the last renewal, less any in which none could have arrived.
	idle time.Duration
	// touched says that this daemon has had to do with the application since then.
	touched bool
	holds   bool // it has had entries or receipts
	fetches int64
	// restored has the registrations of the executors that this process has taken from the ledger, or passed over.
	restored map[string][]byte
	// withdrawn has the outdated originals that the store has been told to forget, and for which cutoff.
	withdrawn map[string]ledger.Stamp
}

// use needs the keeper's lock.
func (r *Keeper) use(app string) *use {
	if r.uses[app] == nil {
		r.uses[app] = &use{restored: map[string][]byte{}, withdrawn: map[string]ledger.Stamp{}}
	}
	return r.uses[app]
}

func (r *Keeper) touch(app string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.use(app).touched = true
}

func (r *Keeper) inUse(app string) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.uses[app] != nil
}

// renew starts a new term of an application's leases on every daemon.
func (r *Keeper) renew(id string) {
	r.renewedElsewhere(id)
	r.spawn(func() { r.ledger.Renew(r.ctx, id) })
}

func (r *Keeper) renewedElsewhere(id string) {
	if app := r.cfg.Apps.Get([]byte(id)); app != nil {
		_, _ = r.cfg.Apps.Renew(app) // It is too late if it fails.
	}
	if err := r.ledger.Revive(id); err != nil {
		r.report("a renewal was not stored", kindState, key{App: id}, err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	u := r.use(id)
	u.idle, u.touched = 0, false
}

// leaseLoop renews and ends the leases of copies, and retries what the ledger still asks for.
func (r *Keeper) leaseLoop() {
	const tick = time.Second
	step := min(tick, r.cfg.Lease/10)
	for r.sleep(step) {
		r.enforceAll()
		if !r.cfg.Reachable() {
			continue
		}
		statuses, known := r.cfg.Applications(), r.ledger.Apps()
		r.mu.Lock()
		for _, status := range statuses {
			u := r.use(status.ID)
			u.touched, u.fetches = u.touched || status.Fetches != u.fetches, status.Fetches
		}
		ids := slices.AppendSeq(known, maps.Keys(r.uses))
		r.mu.Unlock()
		for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
			r.age(id, step)
		}
	}
}

// age moves an application's lease on. One that has a lease of its own is renewed by its
// engine alone. Any other is renewed by each daemon that has a use for it.
func (r *Keeper) age(id string, step time.Duration) {
	defer r.locks.lock(key{App: id})()
	app, local, term := r.ledger.App(id), r.cfg.Apps.Get([]byte(id)), r.cfg.Lease
	leased := app.Registration != nil && app.Registration.Registration.Lease > 0
	if leased {
		term = app.Registration.Registration.Lease
	}
	r.mu.Lock()
	u := r.use(id)
	u.idle += step
	idle, holds, wanted := u.idle, u.holds, u.touched || app.Claims() && local != nil
	r.mu.Unlock()
	const renewalsPerTerm = 4
	switch {
	case !app.Live() && app.Removed == 0 && !holds && !wanted, app.Lapsed > 0 && !wanted:
		r.release(id)
	case !leased && wanted && (idle >= term/renewalsPerTerm || app.Lapsed > 0):
		r.renew(id)
	case idle > term && (!leased || local == nil): // Where it is registered, the cleaner says when its lease is over.
		if err := r.lapse(id, local); err != nil {
			r.report("an application's copies were not given up", kindState, key{App: id}, err)
		}
	}
}

// lapse gives up an application that nobody has renewed. It deletes no file of an engine's, and tells no peer.
func (r *Keeper) lapse(id string, local *apps.App) error {
	if local != nil {
		if err := r.cfg.Apps.Remove(id); err != nil {
			return err
		}
	}
	if err := r.ledger.Lapse(id); err != nil {
		return err
	}
	r.release(id)
	return nil
}

// release drops all that is held for an application that is over.
func (r *Keeper) release(id string) {
	r.mu.Lock()
	held := r.uses[id] != nil && r.uses[id].holds
	delete(r.uses, id)
	r.mu.Unlock()
	if held {
		r.discard(slices.DeleteFunc(r.snapshot(), func(e *entry) bool { return e.App != id })...)
		r.dropReceipts(func(m *copyfile.Manifest) bool { return m.App == id })
	}
}
