package replica

import (
	"errors"
	"slices"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/cleanup"
	"github.com/shuffle/shuffle/shuffled/internal/ledger"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// Keeps reports whether the cluster still keeps an application's outputs.
func (r *Keeper) Keeps(app string) bool { return r.ledger.App(app).Live() }

// forgotten reports whether a registration has been removed here, or has expired.
func (r *Keeper) forgotten(id string, app ledger.App) bool {
	return app.Registration != nil && app.Mirrored == app.Registration.Stamp && r.cfg.Apps.Get([]byte(id)) == nil
}

func registrationOf(app *apps.App) control.App {
	return control.App{ID: app.ID, User: app.User, Secret: app.Secret(), MemoryOnly: app.MemoryOnly, Lease: app.Lease()}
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
		_, err := r.claim(registrationOf(local), true, false)
		return err
	case app.Registration != nil && app.Registration.Stamp > app.Mirrored:
		if err := r.cfg.Apps.Add(app.Registration.Registration.App); err != nil {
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

// purge removes all that the ledger says is deleted of an application's, and withdraws what is outdated.
func (r *Keeper) purge(app string) {
	if r.purgeCopies(app); !r.ledger.HasCutoffs(app) {
		return
	}
	for _, name := range r.outputsOf(app) {
		k := key{app, name}
		if e := r.entry(k); (e == nil || !e.original) && r.mayBeCutOff(k) {
			_, _ = r.notice(k, false) // It spares an output that is later than the cutoff.
		}
	}
}

// purgeCopies leaves the originals' files, and the receipts that show them to be outdated.
func (r *Keeper) purgeCopies(app string) {
	r.discard(slices.DeleteFunc(r.snapshot(), func(e *entry) bool { return e.App != app || r.cutOff(e.manifest) == nil })...)
	r.dropReceipts(func(m *copyfile.Manifest) bool {
		return m.App == app && !slices.Contains([]error{nil, errOutdated}, r.cutOff(m))
	})
}
