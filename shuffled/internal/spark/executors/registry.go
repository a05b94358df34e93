package executors

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"sync"

	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/state"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// maxRegistryBytes bounds all registrations together. One with 12 directories takes about 3 KiB.
const maxRegistryBytes = 128 << 20

// Config is what a registry is made of.
type Config struct {
	State *state.DB
	Store *store.Store
	Apps  *apps.Registry
	// Dirs and StateDir are named as they were to Store and State.
	Dirs     []string
	StateDir string
	Logger   *slog.Logger
}

// Registry is safe for concurrent use. Lookups never wait for a disk.
type Registry struct {
	cfg    Config
	bounds bounds
	table  state.Table[Registration]
	copies Copies // nil without peers

	changing sync.Mutex // orders changes, on disk and in memory alike, and guards the next two
	serial   uint64
	bytes    int

	mu    sync.RWMutex
	byApp map[string]map[string]*Executor
}

// Load returns the stored registrations. It reads no local directory.
func Load(cfg Config) (*Registry, error) {
	bounds, err := newBounds(cfg)
	if err != nil {
		return nil, err
	}
	r := &Registry{cfg: cfg, bounds: bounds, table: state.NewTable[Registration](cfg.State, "spark-executors"), byApp: map[string]map[string]*Executor{}}
	stored, err := r.table.Load()
	if err != nil {
		return nil, err
	}
	for _, registration := range stored {
		if err := registration.validate(); err != nil {
			return nil, fmt.Errorf("a stored Spark executor is damaged: %w", err)
		}
		e, err := r.newExecutor(registration)
		if err != nil { // A disk was taken away. The executor's others are still good.
			cfg.Logger.Warn("some files of a stored Spark executor cannot be served", "app", e.App, "executor", e.Executor, "error", err)
		}
		r.insert(e)
	}
	return r, nil
}

// newExecutor returns an executor even if some of its directories are out of bounds.
func (r *Registry) newExecutor(registration Registration) (e *Executor, outOfBounds error) {
	e = &Executor{Registration: registration}
	for _, dir := range e.Dirs {
		place, err := r.bounds.place(e.App, dir)
		if e.places = append(e.places, place); outOfBounds == nil {
			outOfBounds = err
		}
	}
	return e, outOfBounds
}

// Register stores a registration, in place of any for the same executor. Nothing
// is written for an application that was added to memory only.
func (r *Registry) Register(registration Registration) error {
	err := r.Restore(registration)
	if err == nil && r.copies != nil {
		r.copies.ExecutorRegistered(registration.App, registration.Executor)
	}
	return err
}

// Restore is [Registry.Register] for a registration that the peers already have.
func (r *Registry) Restore(registration Registration) error {
	if err := registration.validate(); err != nil {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	e, err := r.newExecutor(registration)
	if err == nil {
		err = probe(e.places)
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	app := r.cfg.Apps.Get([]byte(e.App))
	e.memoryOnly = app != nil && app.MemoryOnly

	r.changing.Lock()
	defer r.changing.Unlock()
	old := r.byApp[e.App][e.Executor]
	if old != nil && old.SubDirs == e.SubDirs && slices.Equal(old.Dirs, e.Dirs) && old.memoryOnly == e.memoryOnly {
		old.used.Store(true)
		return nil // The executor missed our reply, and asks again.
	}
	if err := r.admit(e, app != nil); err != nil {
		return fmt.Errorf("%w: %w", ErrRefused, err)
	}
	if !e.memoryOnly {
		err = r.table.Put(e.key(), registration)
	} else if old != nil && !old.memoryOnly {
		err = r.table.Delete(e.key())
	}
	if err != nil {
		return fmt.Errorf("%w: %w", ErrNotStored, err)
	}
	r.insert(e)
	return nil
}

// admit checks an executor against the others. Applications without secrets of
// their own can pose as each other anyway, so those may share a directory.
func (r *Registry) admit(e *Executor, hasSecret bool) error {
	if r.bytes+e.size() > maxRegistryBytes {
		return fmt.Errorf("the registered executors already take %d MiB", maxRegistryBytes>>20)
	}
	for _, other := range r.sharers(e) {
		if hasSecret || r.cfg.Apps.Get([]byte(other)) != nil {
			return errors.New("a directory is already registered to another application")
		}
	}
	return nil
}

// sharers returns the other applications that have registered a directory of e's.
// The caller holds a lock.
func (r *Registry) sharers(e *Executor) (others []string) {
	isOurs := func(place store.Path) bool { return place.Disk != nil && slices.Contains(e.places, place) }
	for app, executors := range r.byApp {
		for _, other := range executors {
			if app != e.App && slices.ContainsFunc(other.places, isOurs) {
				others = append(others, app)
				break
			}
		}
	}
	return others
}

func (r *Registry) insert(e *Executor) {
	r.serial++
	e.Serial = r.serial
	e.used.Store(true)
	r.bytes += e.size()
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byApp[e.App] == nil {
		r.byApp[e.App] = map[string]*Executor{}
	}
	if old := r.byApp[e.App][e.Executor]; old != nil {
		old.gone.Store(true)
		r.bytes -= old.size()
	}
	r.byApp[e.App][e.Executor] = e
}

// Get returns an executor, or nil, and counts as a use of it. It does not allocate.
func (r *Registry) Get(app, executor []byte) *Executor {
	r.mu.RLock()
	e := r.byApp[string(app)][string(executor)]
	r.mu.RUnlock()
	if e != nil && !e.used.Load() {
		e.used.Store(true)
	}
	return e
}

// Count returns the number of registered executors.
func (r *Registry) Count() (count int) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, executors := range r.byApp {
		count += len(executors)
	}
	return count
}

// RemoveApp forgets an application's executors, and leaves their files.
func (r *Registry) RemoveApp(app string) error {
	r.mu.RLock()
	executors := slices.Collect(maps.Values(r.byApp[app]))
	r.mu.RUnlock()
	return r.forget(executors)
}

// forget drops those of the executors that are still registered, and what the store holds for them.
func (r *Registry) forget(executors []*Executor) error {
	dirs := map[store.Path]bool{}
	defer r.cfg.Store.ForgetDirs(dirs)
	for _, e := range executors {
		if err := r.remove(e); err != nil {
			return fmt.Errorf("%w: %w", ErrNotStored, err)
		}
		for _, place := range e.places {
			dirs[place] = true
		}
	}
	return nil
}

func (r *Registry) remove(e *Executor) error {
	r.changing.Lock()
	defer r.changing.Unlock()
	if e.Gone() {
		return nil
	}
	if !e.memoryOnly {
		if err := r.table.Delete(e.key()); err != nil {
			return err
		}
	}
	e.gone.Store(true)
	r.bytes -= e.size()
	r.mu.Lock()
	defer r.mu.Unlock()
	if delete(r.byApp[e.App], e.Executor); len(r.byApp[e.App]) == 0 {
		delete(r.byApp, e.App)
	}
	return nil
}
