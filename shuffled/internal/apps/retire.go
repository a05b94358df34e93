package apps

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/shuffle/shuffle/internal/layout"
)

// ErrCalledOff is the cause with which [Registry.Remove] ends a tombstone.
var ErrCalledOff = errors.New("the delete was called off, as the application was removed")

// Tombstone stands in for a deleted application until its files have gone. It
// keeps the id and the directory from being registered, since a delete that is
// taken up again would take the newcomer's files. It never changes.
type Tombstone struct {
	// User and Dir are empty for an application that had only Spark executors.
	ID, User, Dir string
	// SparkDirs are its executors' directories.
	SparkDirs []string

	memoryOnly bool
	standing   context.Context
	lift       context.CancelCauseFunc
}

// Standing returns a context that ends when the tombstone is cleared. From then
// on the directory may be somebody else's, so a delete must stop.
func (t *Tombstone) Standing() context.Context { return t.standing }

func newTombstone(id string, stored record) (*Tombstone, error) {
	t := &Tombstone{ID: id, User: stored.User, SparkDirs: stored.SparkDirs}
	t.standing, t.lift = context.WithCancelCause(context.Background())
	err := layout.CheckName("application id", id)
	if stored.User != "" {
		t.Dir, err = layout.AppDir(stored.User, id), cmp.Or(err, layout.CheckName("user", stored.User))
	}
	return t, err
}

// Retire replaces a registration with a tombstone, in one write. App is what the
// caller found under the id, perhaps nil, and it fails if that has since changed.
func (r *Registry) Retire(id string, app *App, sparkDirs []string) (*Tombstone, error) {
	r.changing.Lock()
	defer r.changing.Unlock()
	if t := r.tombstones[id]; t != nil {
		return t, nil
	}
	if current := r.byID[id]; current == nil && (app != nil || len(sparkDirs) == 0) {
		return nil, ErrUnknown
	} else if current != app {
		return nil, fmt.Errorf("%s was registered anew during the call", id)
	}
	stored := record{Deleted: true, SparkDirs: sparkDirs}
	if app != nil {
		stored.User = app.User
	}
	t, err := newTombstone(id, stored)
	if err != nil {
		return nil, err
	}
	if t.memoryOnly = app != nil && app.MemoryOnly; !t.memoryOnly {
		if err := r.table.Put(id, stored); err != nil {
			return nil, fmt.Errorf("storing the delete: %w", err)
		}
	}
	// Executors that outlived the secret would be served to anyone.
	if r.cleanUp != nil {
		if err := r.cleanUp(id); err != nil {
			return nil, err
		}
	}
	r.mu.Lock()
	delete(r.byID, id)
	r.tombstones[id] = t
	r.mu.Unlock()
	if app != nil {
		app.lease.ends.Store(expired)
		r.onGone(app)
	}
	return t, nil
}

// Clear removes a tombstone, if it still stands.
func (r *Registry) Clear(t *Tombstone) error {
	r.changing.Lock()
	defer r.changing.Unlock()
	return r.clear(t, nil)
}

func (r *Registry) clear(t *Tombstone, cause error) error {
	if r.tombstones[t.ID] != t {
		return nil
	}
	if !t.memoryOnly {
		if err := r.table.Delete(t.ID); err != nil {
			return fmt.Errorf("storing the end of a delete: %w", err)
		}
	}
	t.lift(cause)
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.tombstones, t.ID)
	return nil
}

// Tombstones returns those that stand.
func (r *Registry) Tombstones() []*Tombstone {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.tombstones))
}

// checkVacant returns an error unless app can be registered in place of old, which may be nil.
func (r *Registry) checkVacant(app, old *App) error {
	if old == nil && len(r.byID) >= maxApps {
		return fmt.Errorf("%d applications are registered, which is the limit", maxApps)
	}
	for _, other := range r.byID {
		if other.Dir == app.Dir && other != old {
			return fmt.Errorf("%s would share the directory %s with %s, which is registered", app.ID, app.Dir, other.ID)
		}
	}
	for _, t := range r.tombstones {
		if t.ID == app.ID || t.Dir == app.Dir {
			return fmt.Errorf("the files of %s are still being deleted: wait, or remove it to leave them", t.ID)
		}
	}
	return nil
}
