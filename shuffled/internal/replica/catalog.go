package replica

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shuffle/shuffle/shuffled/internal/ledger"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// key names an output, the same on every daemon. The name is one of
//
//	[dag_<n>/]output/<map>
//	spark/<executor>/<digest of its directories>/shuffle_<shuffle>_<map>_0
//	note/<name>
type key struct {
	App  string `json:"app"`
	Name string `json:"name"`
}

const sparkPrefix, notePrefix = "spark/", "note/"

func keyOf(m *copyfile.Manifest) key { return key{m.App, m.Name} }

func (k key) String() string { return k.App + "/" + k.Name }
func (k key) isSpark() bool  { return strings.HasPrefix(k.Name, sparkPrefix) }
func (k key) isNote() bool   { return strings.HasPrefix(k.Name, notePrefix) }

var (
	errDeleted  = fmt.Errorf("it has been deleted, so is %w", store.ErrMissing)
	errDisowned = fmt.Errorf("its application now belongs to another user, so it is %w", store.ErrMissing)
	errLapsed   = errors.New("the lease of the application's copies has run out here")
)

// entry is one generation of an output, which this daemon holds.
type entry struct {
	key
	manifest *copyfile.Manifest
	// original says that the files are the engine's. A copy is one file, which data names.
	original    bool
	data, index store.Path
	// inherited says that it was here before this process was.
	inherited bool

	sending sync.Mutex
	// rewrites says that an earlier writing with other bytes has been seen.
	rewrites  atomic.Bool
	outdating sync.Once

	// The rest is guarded by the keeper's lock.
	others   map[string]sighting // the other holders, as far as is known
	named    []string
	rival    *copyfile.Manifest // supersedes it, on another daemon
	asked    time.Time          // when the peers were last asked about it
	missed   []string           // those that could not be asked then, and may have made copies meanwhile
	verified time.Time          // when this process last began to check it
	keptFor  time.Time          // until when it stays, for readers, even if it is spare
	// A repair is under way while busy, and after one that failed the next waits until notBefore.
	busy      bool
	repaired  bool // at least one has ended
	failures  int
	notBefore time.Time
}

// sighting is evidence that a peer holds an output.
type sighting struct {
	epoch   uint64 // the peer's, at the time
	at      time.Time
	leaving bool // it said that it is draining
}

func newEntry(m *copyfile.Manifest, data store.Path) *entry {
	return &entry{key: keyOf(m), manifest: m, data: data, named: m.Named, others: map[string]sighting{}}
}

// addNamed needs the keeper's lock.
func (e *entry) addNamed(holders []string) {
	if len(holders) > 0 {
		e.named = slices.Compact(slices.Sorted(slices.Values(slices.Concat(e.named, holders))))
	}
}

// standsFor reports whether holding one manifest counts as holding another. A copy
// with an earlier stamp does not, since a delete could take it and spare the other.
func standsFor(held *copyfile.Manifest, original bool, wanted *copyfile.Manifest) bool {
	return held.SameBytes(wanted) && (original || held.Stamp >= wanted.Stamp)
}

func (r *Keeper) entry(k key) *entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.entries[k]
}

func (r *Keeper) snapshot() []*entry {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Values(r.entries))
}

// cutOff returns why an output must no longer be served, or nil. If another user has taken the
// application's id, its copies are as if deleted, though the first user's own files are left alone.
func (r *Keeper) cutOff(m *copyfile.Manifest) error {
	if user := r.ledger.User(m.App); m.User != "" && user != "" && m.User != user {
		return errDisowned
	}
	outdated, _ := r.ledger.LastOutdating(m.App, m.Name)
	switch stamp := ledger.Stamp(m.Stamp); {
	case stamp < r.ledger.LastDelete(m.App, m.Name).Stamp:
		return errDeleted
	case stamp < outdated.Stamp:
		return errOutdated
	}
	return nil
}

// mayBeCutOff reports whether any output of that name has been deleted or outdated.
func (r *Keeper) mayBeCutOff(k key) bool {
	outdated, _ := r.ledger.LastOutdating(k.App, k.Name)
	return outdated.Stamp != 0 || r.ledger.LastDelete(k.App, k.Name).Stamp != 0
}

// insert puts an entry in the catalog, in place of any other, unless allowed, which
// may be nil, objects. The checks share the lock with the change, so whoever
// records a delete or begins a drain, and then looks at the catalog, misses nothing.
// The caller holds the key's lock.
func (r *Keeper) insert(e *entry, allowed func() error) (err error) {
	r.mu.Lock()
	old := r.entries[e.key]
	if err = r.cutOff(e.manifest); err == nil && allowed != nil {
		err = allowed()
	}
	if err == nil {
		r.entries[e.key] = e
		r.use(e.App).holds = true
	}
	r.mu.Unlock()
	if err != nil {
		return err
	}
	if old != nil && !old.original && old.data != e.data {
		r.unlink([]store.Path{old.data})
	}
	if old != nil && !e.manifest.SameBytes(old.manifest) {
		r.noteLoss(e.App)
	}
	r.ledger.Observe(ledger.Stamp(e.manifest.Stamp))
	r.wake()
	return nil
}

// forget takes entries out of the catalog, and returns those that were still in it.
func (r *Keeper) forget(entries ...*entry) (gone []*entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range entries {
		if r.entries[e.key] == e {
			delete(r.entries, e.key)
			gone = append(gone, e)
		}
	}
	return gone
}

// lose forgets an entry whose files have gone, and has the other holders make up for it.
func (r *Keeper) lose(e *entry) {
	if len(r.forget(e)) > 0 {
		r.noteLoss(e.App)
	}
}

func (r *Keeper) noteLoss(app string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.losses[app] = true
}

// discard forgets entries, and deletes the files of those that are copies.
func (r *Keeper) discard(entries ...*entry) {
	r.unlinkCopies(r.forget(entries...)...)
}

// unlinkCopies is for entries that have left the catalog.
func (r *Keeper) unlinkCopies(entries ...*entry) {
	var files []store.Path
	for _, e := range entries {
		if !e.original {
			files = append(files, e.data)
		}
	}
	r.unlink(files)
}

// unlink deletes files of our own. One that stays is found again by the next scan.
func (r *Keeper) unlink(files []store.Path) {
	if _, err := r.cfg.Store.Unlink(files); err != nil {
		r.report("a copy was not deleted", kindState, key{}, err)
	}
}

func (r *Keeper) wake() {
	select {
	case r.wakeRepair <- struct{}{}:
	default:
	}
}
