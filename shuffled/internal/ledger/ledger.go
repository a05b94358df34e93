// Package ledger holds what every daemon of a cluster must know: registrations,
// Spark's executors, and explicit deletes. Each is a record with a stamp. Of two
// records with one id the later stands, so daemons agree whatever the order in
// which they hear of them, and one that was away catches up by comparing.
//
// Nothing else spreads. What a daemon has done about an application, and that it
// has given it up, is [Local].
package ledger

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/state"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// keepFor is the least time for which a delete, or the fact that an application lapsed, is kept.
const keepFor = 7 * 24 * time.Hour

// Stamp orders events across the cluster. It is a time in Unix nanoseconds, but
// later than any that its daemon had heard of.
type Stamp int64

// Record is one fact about an application. Exactly one of its last four fields is set.
type Record struct {
	App   string `json:"app"`
	Stamp Stamp  `json:"stamp"`
	// MemoryOnly keeps the record off every disk.
	MemoryOnly bool `json:"memory_only,omitempty"`

	Registration *control.App `json:"registration,omitempty"`
	Executor     *Executor    `json:"executor,omitempty"`
	// Delete ends the outputs that it selects and that have earlier stamps.
	Delete *store.Selection `json:"delete,omitempty"`
	// End deletes the application: all its earlier records and outputs.
	End bool `json:"end,omitempty"`
}

// Executor is the registration of a Spark executor.
type Executor struct {
	ID string `json:"id"`
	// Home is the daemon that it registered with.
	Home string          `json:"home"`
	Data json.RawMessage `json:"data"`
}

// The ids of an application's records, or how they start.
const (
	registrationID = "registration"
	endID          = "end"
	executorID     = "executor/"
	deleteID       = "delete/"
)

// id is the record's place among its application's, or "" if it is of no known kind.
func (r *Record) id() string {
	switch {
	case r.Registration != nil:
		return registrationID
	case r.Executor != nil:
		return executorID + r.Executor.ID
	case r.Delete != nil: // Tez sends one delete to many daemons.
		sum := sha256.Sum256(fmt.Appendf(nil, "%q", *r.Delete))
		return deleteID + hex.EncodeToString(sum[:16])
	case r.End:
		return endID
	}
	return ""
}

func (r *Record) deletes() bool { return r.End || r.Delete != nil }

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
	// Claimed says that it was registered with this daemon, not only learned from a peer.
	Claimed bool `json:"claimed,omitempty"`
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
		if err := l.store(id, &held{Record: r, Learned: time.Now()}); err != nil {
			return changed, fmt.Errorf("storing a record of %s: %w", r.App, err)
		}
		if !slices.Contains(changed, r.App) {
			changed = append(changed, r.App)
		}
	}
	return changed, err
}

func (l *Ledger) wants(app, id string, stamp Stamp) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, rival := range []*held{l.byApp[app][id], l.byApp[app][endID]} {
		if rival != nil && rival.Stamp >= stamp {
			return false
		}
	}
	return stamp > l.local[app].Lapsed || isDeleteID(id)
}

func isDeleteID(id string) bool { return id == endID || strings.HasPrefix(id, deleteID) }

// store needs l.changing.
func (l *Ledger) store(id string, h *held) (err error) {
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
	case !h.deletes():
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

// Lapse gives up an application here, and keeps only its deletes. No other daemon hears of it.
func (l *Ledger) Lapse(app string) error {
	now := l.Now()
	l.changing.Lock()
	defer l.changing.Unlock()
	if err := l.drop(app, func(h *held) bool { return !h.deletes() }); err != nil {
		return err
	}
	return l.update(app, func(local *Local) { *local = Local{Ended: local.Ended, Lapsed: now} })
}

// expire forgets what is older than keepFor. Every member must have heard of the deletes.
func (l *Ledger) expire(now time.Time) error {
	horizon := Stamp(now.Add(-keepFor).UnixNano())
	l.changing.Lock()
	defer l.changing.Unlock()
	for _, app := range slices.Concat(slices.Collect(maps.Keys(l.byApp)), slices.Collect(maps.Keys(l.local))) {
		err := l.drop(app, func(h *held) bool { return h.deletes() && h.Stamp < horizon })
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
	// End is the stamp of its last delete, or 0.
	End Stamp
}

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
