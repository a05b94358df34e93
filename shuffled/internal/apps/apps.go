// Package apps holds the registered applications: whose files they are, and
// the secrets that sign their requests.
package apps

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/internal/wire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/state"
)

const (
	// maxSecretLength is far above the 8 to 64 bytes that engines use.
	maxSecretLength = 64 << 10
	// maxApps is far above the few hundred that have run on one node at a time.
	maxApps = 65536
)

// App is one registration. Only its lease and its usage change.
type App struct {
	ID, User string
	// Dir is the application's root, relative to each local directory.
	Dir    string
	Signer *wire.Signer
	// MemoryOnly says that nothing about the application may be written to disk.
	MemoryOnly bool
	Usage      observe.Usage

	lease  lease
	secret []byte
	uid    cachedUID
}

// Secret returns the application's secret, which the caller must not change.
func (a *App) Secret() []byte { return a.secret }

// record is an App as it is stored, under its id.
type record struct {
	User   string        `json:"user"`
	Secret []byte        `json:"secret"`
	Lease  time.Duration `json:"lease_ns,omitempty"`

	// A record that is Deleted is a [Tombstone], and has no secret.
	Deleted   bool     `json:"deleted,omitempty"`
	SparkDirs []string `json:"spark_dirs,omitempty"`
}

// Registry is safe for concurrent use. Lookups never wait for the disk.
type Registry struct {
	algorithm string
	table     state.Table[record]
	onGone    func(*App)
	cleanUp   func(id string) error

	changing   sync.Mutex // orders changes, on disk and in memory alike
	mu         sync.RWMutex
	byID       map[string]*App
	tombstones map[string]*Tombstone

	clock atomic.Int64 // see lease
}

// Load returns the stored registrations, with signers for the HMAC algorithm.
// onGone is called for each application that is later removed or replaced.
func Load(db *state.DB, algorithm string, onGone func(*App)) (*Registry, error) {
	if _, err := wire.NewSigner(algorithm, nil); err != nil {
		return nil, err
	}
	r := &Registry{algorithm: algorithm, table: state.NewTable[record](db, "apps"), onGone: onGone, byID: map[string]*App{}}
	r.tombstones = map[string]*Tombstone{}
	records, err := r.table.Load()
	if err != nil {
		return nil, err
	}
	for id, stored := range records {
		if stored.Deleted {
			r.tombstones[id], err = newTombstone(id, stored)
		} else {
			r.byID[id], err = r.newApp(id, stored)
		}
		if err != nil {
			return nil, fmt.Errorf("a stored registration is damaged: %w", err)
		}
	}
	return r, nil
}

func (r *Registry) newApp(id string, stored record) (*App, error) {
	if err := layout.CheckName("application id", id); err != nil {
		return nil, err
	}
	if err := layout.CheckName("user", stored.User); err != nil {
		return nil, err
	}
	if len(stored.Secret) == 0 {
		return nil, errors.New("the secret is empty")
	}
	if len(stored.Secret) > maxSecretLength {
		return nil, fmt.Errorf("the secret is longer than %d bytes", maxSecretLength)
	}
	if err := checkTerm(stored.Lease); err != nil {
		return nil, err
	}
	signer, err := wire.NewSigner(r.algorithm, stored.Secret)
	if err != nil {
		return nil, err
	}
	app := &App{ID: id, User: stored.User, Dir: layout.AppDir(stored.User, id), Signer: signer, secret: stored.Secret}
	return app, r.setTerm(app, stored.Lease)
}

// Decode reads a registration that a client has sent.
func Decode(message io.Reader) (registration control.App, err error) {
	decoder := json.NewDecoder(message)
	decoder.DisallowUnknownFields() // A newer client must not believe that we honoured them.
	if err := decoder.Decode(&registration); err != nil {
		return registration, fmt.Errorf("malformed registration: %w", err)
	}
	return registration, nil
}

// Add stores a registration, in place of any with the same id, and starts a term of its lease.
func (r *Registry) Add(registration control.App) error {
	id, memoryOnly := registration.ID, registration.MemoryOnly
	stored := record{User: registration.User, Secret: bytes.Clone(registration.Secret), Lease: registration.Lease}
	app, err := r.newApp(id, stored)
	if err != nil {
		return err
	}
	app.MemoryOnly = memoryOnly
	r.changing.Lock()
	defer r.changing.Unlock()
	old := r.byID[id]
	same := old != nil && old.User == app.User && bytes.Equal(old.secret, app.secret) && old.MemoryOnly == memoryOnly
	if same {
		// This also keeps the lease from ending while a new term is stored.
		if _, err := r.Renew(old); err != nil {
			return errExpiring
		}
		if old.Lease() == stored.Lease {
			return nil // YARN repeats a registration for every container.
		}
	}
	if err := r.checkVacant(app, old); err != nil {
		return err
	}
	if !memoryOnly {
		err = r.table.Put(id, stored)
	} else if old != nil && !old.MemoryOnly {
		err = r.table.Delete(id)
	}
	if err != nil {
		return fmt.Errorf("storing the registration: %w", err)
	}
	if same {
		return r.setTerm(old, stored.Lease)
	}
	if _, err := r.Renew(app); err != nil { // The write may have been slow.
		return err
	}
	r.mu.Lock()
	r.byID[id] = app
	r.mu.Unlock()
	if old != nil {
		r.onGone(old)
	}
	return nil
}

// BeforeRemove makes Remove call cleanUp first, even for an id that is not
// registered here. It is called once, before the registry is shared.
func (r *Registry) BeforeRemove(cleanUp func(id string) error) { r.cleanUp = cleanUp }

// Remove forgets an application, if it is registered, and any delete of it that is unfinished.
func (r *Registry) Remove(id string) error {
	if r.cleanUp != nil {
		if err := r.cleanUp(id); err != nil {
			return err
		}
	}
	r.changing.Lock()
	defer r.changing.Unlock()
	if t := r.tombstones[id]; t != nil {
		return r.clear(t, ErrCalledOff)
	}
	app := r.byID[id]
	if app == nil {
		return nil
	}
	if err := r.table.Delete(id); err != nil {
		return fmt.Errorf("storing the removal: %w", err)
	}
	r.mu.Lock()
	delete(r.byID, id)
	r.mu.Unlock()
	r.onGone(app)
	return nil
}

// Get returns an application, or nil. It does not allocate.
func (r *Registry) Get(id []byte) *App {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return r.byID[string(id)]
}

// List returns the applications in order of id.
func (r *Registry) List() []*App {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.SortedFunc(maps.Values(r.byID), func(a, b *App) int { return strings.Compare(a.ID, b.ID) })
}
