package replica

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/cleanup"
	"github.com/shuffle/shuffle/shuffled/internal/ledger"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// use is the lease of an application's copies here. It is guarded by the keeper's lock.
type use struct {
	// idle is the time since the last renewal, less any in which none could have arrived.
	idle time.Duration
	// touched says that this daemon has had to do with the application since then.
	touched  bool
	holds    bool // it has had entries or receipts
	fetches  int64
	restored map[string]bool // executors
}

// use needs the keeper's lock.
func (r *Keeper) use(app string) *use {
	if r.uses[app] == nil {
		r.uses[app] = &use{restored: map[string]bool{}}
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

// Keeps reports whether the cluster still keeps an application's outputs.
func (r *Keeper) Keeps(app string) bool { return r.ledger.App(app).Live() }

// forgotten reports whether a registration has been removed here, or has expired.
func (r *Keeper) forgotten(id string, app ledger.App) bool {
	return app.Registration != nil && app.Mirrored == app.Registration.Stamp && r.cfg.Apps.Get([]byte(id)) == nil
}

func registrationOf(app *apps.App) control.App {
	return control.App{ID: app.ID, User: app.User, Secret: app.Secret(), MemoryOnly: app.MemoryOnly, Lease: app.Lease()}
}

// AddApp registers an application here, and then with every peer that can be reached.
func (r *Keeper) AddApp(registration control.App) error {
	<-r.ready
	unlock := r.locks.lock(key{App: registration.ID})
	old := r.cfg.Apps.Get([]byte(registration.ID))
	var record *ledger.Record
	err := r.cfg.Apps.Add(registration)
	if err == nil {
		record, err = r.claim(registration, old == nil)
	}
	if unlock(); record != nil {
		r.purgeCopies(registration.ID) // They may be another user's.
		r.ledger.Spread(r.ctx, *record)
	} else if err == nil {
		r.renew(registration.ID)
	}
	return err
}

// claim records a registration that was made here, and returns the record if it is news.
func (r *Keeper) claim(registration control.App, isNew bool) (news *ledger.Record, err error) {
	record := r.ledger.App(registration.ID).Registration
	if isNew || record == nil || !sameRegistration(*record.Registration, registration) {
		written, err := r.ledger.Write(ledger.Record{App: registration.ID, MemoryOnly: registration.MemoryOnly, Registration: &registration})
		if err != nil {
			return nil, err
		}
		record, news = &written, &written
	}
	r.renewedElsewhere(registration.ID)
	return news, r.ledger.Update(registration.ID, func(local *ledger.Local) { local.Mirrored, local.Claimed = record.Stamp, true })
}

func sameRegistration(a, b control.App) bool {
	return a.User == b.User && bytes.Equal(a.Secret, b.Secret) && a.MemoryOnly == b.MemoryOnly && a.Lease == b.Lease
}

// publishExecutors lets a daemon that takes this one's place serve the application's executors.
func (r *Keeper) publishExecutors(id string) {
	here := r.cfg.Spark.Registrations(id)
	if len(here) == 0 {
		return
	}
	for _, known := range r.ledger.App(id).Executors {
		if known.Home == r.self && bytes.Equal(known.Data, here[known.ID]) {
			delete(here, known.ID)
		}
	}
	app := r.cfg.Apps.Get([]byte(id))
	for executor, data := range here {
		record, err := r.ledger.Write(ledger.Record{
			App: id, MemoryOnly: app != nil && app.MemoryOnly, Executor: &ledger.Executor{ID: executor, Home: r.self, Data: data},
		})
		if err != nil {
			r.report("an executor was not passed on", kindState, key{App: id}, err)
			return
		}
		r.ledger.Spread(r.ctx, record)
	}
}

func (r *Keeper) recordsChanged(app string) {
	<-r.loaded
	r.enforce(app)
	r.purge(app)
}

func (r *Keeper) enforceAll() {
	ids := r.ledger.Apps()
	for _, app := range r.cfg.Apps.List() {
		ids = append(ids, app.ID)
	}
	for _, id := range slices.Compact(slices.Sorted(slices.Values(ids))) {
		r.enforce(id)
	}
}

// enforce brings an application's registration here in line with the ledger. What fails is tried again.
func (r *Keeper) enforce(id string) {
	defer r.locks.lock(key{App: id})()
	if err := r.mirror(id, r.ledger.App(id), r.cfg.Apps.Get([]byte(id))); err != nil {
		r.report("a peer's registration or delete was not carried out", kindState, key{App: id}, err)
	}
}

func (r *Keeper) mirror(id string, app ledger.App, local *apps.App) error {
	switch {
	case app.End > app.Ended:
		// If it has been registered again since, its earlier outputs go one by one.
		if !app.Live() {
			err := r.cfg.Cleaner.DeleteApp(id, local)
			if err != nil && !errors.Is(err, apps.ErrUnknown) && !errors.Is(err, cleanup.ErrUnfinished) {
				return err
			}
			local = nil
		}
		if err := r.ledger.Update(id, func(l *ledger.Local) { *l = ledger.Local{Ended: app.End} }); err != nil {
			return err
		}
		return r.mirror(id, r.ledger.App(id), local)
	case app.Registration == nil && local != nil: // It was registered before this daemon had peers.
		_, err := r.claim(registrationOf(local), true)
		return err
	case app.Registration != nil && app.Registration.Stamp > app.Mirrored:
		if err := r.cfg.Apps.Add(*app.Registration.Registration); err != nil {
			return err
		}
		r.renewedElsewhere(id)
		if err := r.ledger.Update(id, func(l *ledger.Local) { l.Mirrored = app.Registration.Stamp }); err != nil {
			return err
		}
	case r.forgotten(id, app):
		return nil
	}
	return r.restoreExecutors(id, app.Executors)
}

// restoreExecutors registers, once, those that had registered at this address.
func (r *Keeper) restoreExecutors(id string, executors []*ledger.Executor) (failures error) {
	for _, executor := range executors {
		r.mu.Lock()
		due := executor.Home == r.self && !r.use(id).restored[executor.ID]
		r.use(id).restored[executor.ID] = true
		r.mu.Unlock()
		if due && r.cfg.Spark.Registrations(id)[executor.ID] == nil {
			if err := r.cfg.Spark.Restore(executor.Data); err != nil {
				failures = errors.Join(failures, fmt.Errorf("executor %s: %w", executor.ID, err))
			}
		}
	}
	return failures
}

// Delete deletes outputs on every daemon: at once where it can be reached, and elsewhere when it is back.
func (r *Keeper) Delete(app string, outputs store.Selection) error {
	r.ledger.HearClocks(r.ctx)
	record, err := r.ledger.Write(ledger.Record{App: app, Delete: &outputs})
	if err == nil {
		r.purgeCopies(app) // The caller deletes the originals here.
		r.ledger.Spread(r.ctx, record)
	}
	return err
}

// purge removes all that the ledger says is deleted of an application's.
func (r *Keeper) purge(app string) {
	if r.purgeCopies(app); !r.ledger.HasDeletes(app) {
		return
	}
	for _, name := range r.outputsOf(app) {
		k := key{app, name}
		if e := r.entry(k); (e == nil || !e.original) && r.mayBeDeleted(k) {
			_, _ = r.notice(k, false) // It removes the output, unless that is later than the delete.
		}
	}
}

// purgeCopies leaves the originals' files.
func (r *Keeper) purgeCopies(app string) {
	deleted := slices.DeleteFunc(r.snapshot(), func(e *entry) bool { return e.App != app || !r.isDeleted(e.manifest) })
	r.discard(deleted...)
	r.dropReceipts(func(m *copyfile.Manifest) bool { return m.App == app && r.isDeleted(m) })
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
	idle, holds, wanted := u.idle, u.holds, u.touched || app.Claimed && local != nil
	r.mu.Unlock()
	const renewalsPerTerm = 4
	switch {
	case !app.Live() && !holds && !wanted, app.Lapsed > 0 && !wanted:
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
