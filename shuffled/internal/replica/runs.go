package replica

import (
	"bytes"
	"encoding/json"
	"sync"
	"sync/atomic"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/ledger"
	"github.com/shuffle/shuffle/shuffled/internal/peers"
)

// An application's id may be used again, and a removal leaves the files and the copies.
// So a registration either carries on a run, or begins a new one and outdates all that
// was written before. In doubt it does the latter: a failed fetch costs only a rerun.

// AddApp registers an application here, and then with every peer that can be reached.
func (r *Keeper) AddApp(registration control.App) error {
	<-r.ready
	id := registration.ID
	// The lock is held while the peers are asked. So of two daemons that begin one
	// run at once, neither returns, and lets a task write, until both have dated it.
	unlock := r.locks.lock(key{App: id})
	wasHere, newRun := r.cfg.Apps.Get([]byte(id)) != nil, r.beginsRun(registration)
	if newRun {
		r.ledger.HearClocks(r.ctx)
	}
	var news []ledger.Record
	err := r.cfg.Apps.Add(registration)
	if err == nil {
		news, err = r.claim(registration, !wasHere, newRun)
	}
	if unlock(); len(news) > 0 {
		r.purge(id)
		r.ledger.Spread(r.ctx, news...)
	} else if err == nil {
		r.renew(id)
	}
	return err
}

// answerRegistration takes one from an engine that has the peers' secret.
func (r *Keeper) answerRegistration(conn *peers.Conn) error {
	var message json.RawMessage
	if err := conn.Receive(&message); err != nil {
		return err
	}
	registration, err := apps.Decode(bytes.NewReader(message))
	if err == nil {
		err = r.AddApp(registration)
	}
	return conn.Reply(nil, err)
}

// beginsRun reports whether a registration has another owner than the last, or comes
// after that was given up: on some daemon, and on all that it was made with.
func (r *Keeper) beginsRun(registration control.App) bool {
	id := registration.ID
	app := r.ledger.App(id)
	givenUp := app.Lapsed > 0 || app.Removed > 0
	if last := app.Registration; last != nil {
		if !last.Registration.SameOwner(registration) {
			return true
		}
		givenUp = app.Removed > last.Stamp || r.forgotten(id, app)
	}
	return givenUp && !r.claims(id) && !r.claimedElsewhere(id)
}

// claims reports whether an application's current run was registered with this daemon, and still is.
func (r *Keeper) claims(id string) bool {
	return r.ledger.App(id).Claims() && r.cfg.Apps.Get([]byte(id)) != nil
}

func (r *Keeper) claimedElsewhere(id string) bool {
	var claimed atomic.Bool
	var calls sync.WaitGroup
	for _, m := range r.cfg.Cluster.Members() {
		if m.Address == r.self || m.State == peers.Lost {
			continue
		}
		calls.Go(func() {
			var claims bool
			err := r.cfg.Cluster.Call(r.ctx, m.Address, service, func(conn *peers.Conn) error { return conn.Ask(call{Claims: id}, &claims) })
			if err == nil && claims {
				claimed.Store(true)
			}
		})
	}
	calls.Wait()
	return claimed.Load()
}

// claim records a registration that was made here, and returns the records that are news.
func (r *Keeper) claim(registration control.App, isNew, newRun bool) (news []ledger.Record, err error) {
	id := registration.ID
	record := r.ledger.App(id).Registration
	if isNew || newRun || record == nil || !sameRegistration(record.Registration, registration) {
		now := r.ledger.Now()
		next := ledger.Record{App: id, Stamp: now, MemoryOnly: registration.MemoryOnly, Registration: &ledger.Registration{App: registration, Since: now}}
		if newRun {
			news = append(news, ledger.Record{App: id, Stamp: now, NewRun: true})
		} else if record != nil && record.Registration.SameOwner(registration) {
			next.Registration.Since = record.Registration.Since
		}
		record, news = &next, append(news, next)
		if _, err := r.ledger.Merge(news...); err != nil {
			return nil, err
		}
	}
	r.renewedElsewhere(id)
	claims, now := r.ledger.App(id).Claims(), r.ledger.Now()
	return news, r.ledger.Update(id, func(local *ledger.Local) {
		if local.Mirrored = record.Stamp; !claims {
			local.Claimed = now
		}
	})
}

func sameRegistration(a *ledger.Registration, b control.App) bool {
	return a.SameOwner(b) && a.MemoryOnly == b.MemoryOnly && a.Lease == b.Lease
}

// RemoveApp forgets an application here. The peers keep it and its copies, and only note that its run may be over.
func (r *Keeper) RemoveApp(id string) error {
	<-r.ready
	if err := r.cfg.Apps.Remove(id); err != nil { // It comes before the lock, which a delete that it calls off may hold.
		return err
	}
	unlock := r.locks.lock(key{App: id})
	app := r.ledger.App(id)
	if app.Registration == nil || r.cfg.Apps.Get([]byte(id)) != nil {
		unlock()
		return nil
	}
	var record ledger.Record
	err := r.ledger.Update(id, func(local *ledger.Local) { local.Claimed = 0 })
	if err == nil && app.Removed < app.Registration.Stamp { // Under YARN every node removes it, and one record will do.
		record, err = r.ledger.Write(ledger.Record{App: id, MemoryOnly: app.Registration.MemoryOnly, Removed: true})
	}
	if unlock(); err == nil && record.Removed {
		r.ledger.Spread(r.ctx, record)
	}
	return err
}
