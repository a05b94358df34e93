// Package ledger holds what every daemon of a cluster must know: registrations,
// Spark's executors, and which outputs are deleted or outdated. Each is a record
// with a stamp. Of two records with one id the later stands, so daemons agree whatever
// the order in which they hear of them, and one that was away catches up by comparing.
//
// Nothing else spreads. What a daemon has done about an application, and that it
// has given it up, is [Local].
package ledger

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/internal/state"
)

// keepFor is the least time for which a [Cutoff], or the fact that an application lapsed, is kept.
const keepFor = 7 * 24 * time.Hour

// held is a record as it is stored.
type held struct {
	Record
	// Learned is when this daemon heard of it, by the clock that dates its files.
	Learned time.Time `json:"learned"`
}

// Local is what one daemon has done about an application.
type Local struct {
	// Mirrored is the registration that was last made here. If it is no longer
	// registered, it was removed or has expired, and must not be made again.
	Mirrored Stamp `json:"mirrored,omitempty"`
	// Claimed is when it was registered with this daemon, not only learned from a peer, unless it has been removed since.
	Claimed Stamp `json:"claimed,omitempty"`
	// Ended is the last delete of the application that was carried out here.
	Ended Stamp `json:"ended,omitempty"`
	// Lapsed is when its copies' lease ran out here. Earlier registrations are not taken back.
	Lapsed Stamp `json:"lapsed,omitempty"`
}

// Ledger is safe for concurrent use. Reading it never waits for the disk.
type Ledger struct {
	records state.Table[held]
	locals  state.Table[Local]
	tie     Stamp // keeps this daemon's stamps from equalling another's

	changing sync.Mutex // orders changes, on disk and in memory alike
	mu       sync.RWMutex
	byApp    map[string]map[string]*held
	deleted  map[string]*deletions
	local    map[string]Local
	last     Stamp
	// summarized is nil once the records have changed. Its digest depends a little on the time.
	summarized *digested
}

const tieRange = 1 << 10

// Load returns the stored ledger.
func Load(db *state.DB) (*Ledger, error) {
	l := &Ledger{
		records: state.NewTable[held](db, "ledger"), locals: state.NewTable[Local](db, "ledger-local"),
		tie: rand.N[Stamp](tieRange), byApp: map[string]map[string]*held{}, deleted: map[string]*deletions{},
	}
	stored, err := l.records.Load()
	if err != nil {
		return nil, err
	}
	for _, h := range stored {
		l.insert(&h)
	}
	l.local, err = l.locals.Load()
	return l, err
}

func (l *Ledger) insert(h *held) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.byApp[h.App] == nil {
		l.byApp[h.App] = map[string]*held{}
	}
	l.byApp[h.App][h.id()], l.last, l.summarized = h, max(l.last, h.Stamp), nil
	l.index(h)
}

// Now returns a stamp that is later than all others that this daemon has made or observed.
func (l *Ledger) Now() Stamp {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last = (max(l.last, Stamp(time.Now().UnixNano()))/tieRange+1)*tieRange + l.tie
	return l.last
}

// Observe makes all later stamps later than this one.
func (l *Ledger) Observe(stamp Stamp) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.last = max(l.last, stamp)
}

// Merge stores the records that are news, and returns their applications.
func (l *Ledger) Merge(records ...Record) (changed []string, err error) {
	l.changing.Lock()
	defer l.changing.Unlock()
	for _, r := range records {
		id := r.id()
		if id == "" || layout.CheckName("application id", r.App) != nil || r.Registration != nil && r.Registration.ID != r.App {
			err = errors.Join(err, fmt.Errorf("a record of %.300q is malformed, or of an unknown kind", r.App))
			continue
		}
		if !l.wants(r.App, id, r.Stamp) {
			continue
		}
		if err := l.take(r); err != nil {
			return changed, fmt.Errorf("storing a record of %s: %w", r.App, err)
		}
		if !slices.Contains(changed, r.App) {
			changed = append(changed, r.App)
		}
	}
	return changed, err
}

// take needs l.changing. A registration for another user or secret begins a new run,
// even if its writer had not heard of the last one, and so could not say so.
func (l *Ledger) take(r Record) error {
	old := l.byApp[r.App][registrationID]
	if r.Registration != nil && old != nil && !old.Registration.SameOwner(r.Registration.App) && l.wants(r.App, newRunID, r.Registration.Since) {
		if err := l.store(Record{App: r.App, Stamp: r.Registration.Since, NewRun: true}); err != nil {
			return err
		}
	}
	return l.store(r)
}

func (l *Ledger) wants(app, id string, stamp Stamp) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, rival := range []*held{l.byApp[app][id], l.byApp[app][endID]} {
		if rival != nil && rival.Stamp >= stamp {
			return false
		}
	}
	return stamp > l.local[app].Lapsed || isCutoffID(id)
}

// store needs l.changing.
func (l *Ledger) store(r Record) (err error) {
	id, h := r.id(), &held{Record: r, Learned: time.Now()}
	if !h.MemoryOnly {
		err = l.records.Put(h.App+"/"+id, *h)
	} else if old := l.byApp[h.App][id]; old != nil && !old.MemoryOnly {
		err = l.records.Delete(h.App + "/" + id)
	}
	if err != nil {
		return err
	}
	l.insert(h)
	switch {
	case h.End:
		return l.drop(h.App, func(other *held) bool { return other.Stamp < h.Stamp })
	case h.Registration != nil, h.Executor != nil:
		return l.update(h.App, func(local *Local) { local.Lapsed = 0 })
	}
	return nil
}

// drop needs l.changing.
func (l *Ledger) drop(app string, match func(*held) bool) error {
	dropped := maps.Clone(l.byApp[app])
	if maps.DeleteFunc(dropped, func(_ string, h *held) bool { return !match(h) }); len(dropped) > 0 {
		defer l.reindex(app)
	}
	for id, h := range dropped {
		if !h.MemoryOnly {
			if err := l.records.Delete(app + "/" + id); err != nil {
				return err
			}
		}
		l.mu.Lock()
		l.summarized = nil
		if delete(l.byApp[app], id); len(l.byApp[app]) == 0 {
			delete(l.byApp, app)
		}
		l.mu.Unlock()
	}
	return nil
}

// Update changes what is local about an application.
func (l *Ledger) Update(app string, change func(*Local)) error {
	l.changing.Lock()
	defer l.changing.Unlock()
	return l.update(app, change)
}

func (l *Ledger) update(app string, change func(*Local)) (err error) {
	local := l.local[app]
	if change(&local); local == l.local[app] {
		return nil
	}
	if r := l.byApp[app][registrationID]; local == (Local{}) || r != nil && r.MemoryOnly {
		err = l.locals.Delete(app)
	} else {
		err = l.locals.Put(app, local)
	}
	if err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.local[app] = local; local == (Local{}) {
		delete(l.local, app)
	}
	return nil
}

// Lapse gives up an application here, and keeps only its cutoffs. No other daemon hears of it.
func (l *Ledger) Lapse(app string) error {
	now := l.Now()
	l.changing.Lock()
	defer l.changing.Unlock()
	if err := l.drop(app, func(h *held) bool { return !h.cutsOff() }); err != nil {
		return err
	}
	return l.update(app, func(local *Local) { *local = Local{Ended: local.Ended, Lapsed: now} })
}

// expire forgets what is older than keepFor. Every member must have heard of the cutoffs.
func (l *Ledger) expire(now time.Time) error {
	horizon := Stamp(now.Add(-keepFor).UnixNano())
	l.changing.Lock()
	defer l.changing.Unlock()
	for _, app := range slices.Concat(slices.Collect(maps.Keys(l.byApp)), slices.Collect(maps.Keys(l.local))) {
		// What is outdated stays on the disks, so that is remembered for as long as it could be asked for.
		live := l.App(app).Live()
		err := l.drop(app, func(h *held) bool { return h.Stamp < horizon && (h.deletes() || h.cutsOff() && !live) })
		if err == nil && len(l.byApp[app]) == 0 && l.local[app].Lapsed < horizon {
			err = l.update(app, func(local *Local) { *local = Local{} })
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// App is what the ledger says of one application.
type App struct {
	Local
	// Registration is nil if there is none.
	Registration *Record
	Executors    []*Executor
	// End, NewRun and Removed are the stamps of the last such records, or 0.
	End, NewRun, Removed Stamp
}

// Claims reports whether the current run was registered with this daemon, and has not been removed from it.
func (a App) Claims() bool { return a.Claimed > a.NewRun }

// Live reports whether the application is registered anywhere, or has executors.
func (a App) Live() bool { return a.Registration != nil || len(a.Executors) > 0 }

// App returns what is known of an application.
func (l *Ledger) App(id string) App {
	l.mu.RLock()
	defer l.mu.RUnlock()
	app := App{Local: l.local[id]}
	if end := l.byApp[id][endID]; end != nil {
		app.End = end.Stamp
	}
	for _, h := range l.byApp[id] {
		switch {
		case h.Stamp < app.End: // A crash came before it was dropped.
		case h.Registration != nil:
			app.Registration = &h.Record
		case h.Executor != nil:
			app.Executors = append(app.Executors, h.Executor)
		case h.NewRun:
			app.NewRun = h.Stamp
		case h.Removed:
			app.Removed = h.Stamp
		}
	}
	return app
}

// User returns the user that an application is registered for, or "".
func (l *Ledger) User(app string) string {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if h := l.byApp[app][registrationID]; h != nil {
		return h.Registration.User
	}
	return ""
}

// Lapsed reports whether this daemon has given up an application.
func (l *Ledger) Lapsed(app string) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.local[app].Lapsed != 0
}

// Apps returns the applications that have records.
func (l *Ledger) Apps() []string {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return slices.Collect(maps.Keys(l.byApp))
}
