// Package push is the front end for pushed shuffles. It appends batches to a file
// for each location, forwards them to a replica, and serves the files once they
// are committed. It never decodes a batch's body, and drops no duplicate.
package push

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shuffle/shuffle/internal/pushwire"
	"github.com/shuffle/shuffle/internal/signed"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/peers"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// Protocol is the front end's name in the status, and its service's on the peer link.
const Protocol = "push"

// tidyEvery is how often idle buffers are written out, and departed applications' files deleted.
const tidyEvery = time.Second

// Config is what a front end is made of.
type Config struct {
	Apps     *apps.Registry
	Store    *store.Store
	Failures *observe.Failures
	// Cluster is nil for a daemon with no peers, which holds only single copies.
	Cluster *peers.Cluster
	// BufferBytes bounds the batches that are acknowledged and not yet written.
	BufferBytes int64
	// IdleTimeout closes a link that makes no call.
	IdleTimeout time.Duration
}

// Frontend is safe for concurrent use.
type Frontend struct {
	cfg   Config
	disks []*disk
	pages pagePool
	// intake bounds the frames being handled, for each origin.
	intake [origins]intake
	// life ends when the daemon stops.
	life context.Context
	stop context.CancelFunc

	nextDisk                 atomic.Uint32
	links                    atomic.Int64
	requests, batches, bytes atomic.Int64
	latency                  observe.Latency
	errors                   observe.Errors
	// surveyed is what a drain last found, or nil.
	surveyed atomic.Pointer[holdings]

	mu      sync.Mutex
	tenants map[string]*tenant // by the application's directory
}

// New returns a front end, which holds nothing until a coordinator reserves a location.
func New(cfg Config) *Frontend {
	f := &Frontend{cfg: cfg, tenants: map[string]*tenant{}}
	for _, d := range cfg.Store.Disks() {
		f.disks = append(f.disks, &disk{Disk: d})
	}
	f.pages.limit = int(cfg.BufferBytes / pageSize)
	f.life, f.stop = context.WithCancel(context.Background())
	if cfg.Cluster != nil {
		cfg.Cluster.Handle(Protocol, func(conn *peers.Conn) { f.serveLink(conn, conn, fromPrimary, nil) })
		cfg.Cluster.AddDrainPart(peers.DrainPart{Name: "pushed files", Sole: f.sole})
	}
	return f
}

// tenant is what is kept for an application. It outlasts a registration that is only replaced.
type tenant struct {
	id, dir string
	shares  [origins]*share
	open    atomic.Int64 // locations

	// The rest is guarded by Frontend.mu.
	app *apps.App
	// replicas has the links that sign with app's secret.
	replicas *pushwire.Caller
	shuffles map[string]*shuffle
}

// tenantOf requires f.mu.
func (f *Frontend) tenantOf(app *apps.App) *tenant {
	t := f.tenants[app.Dir]
	if t == nil {
		t = &tenant{id: app.ID, dir: app.Dir, shuffles: map[string]*shuffle{}}
		for origin := range t.shares {
			t.shares[origin] = f.intake[origin].newShare()
		}
		f.tenants[app.Dir] = t
	}
	if t.app != app {
		if t.replicas != nil {
			t.replicas.Close()
		}
		t.app, t.replicas = app, &pushwire.Caller{App: app.ID, Key: keyOf(app), Dial: f.dialReplica}
	}
	return t
}

func keyOf(app *apps.App) signed.Key {
	key, _ := signed.DeriveKey(app.Secret(), pushwire.Purpose) // Nil opens nothing.
	return key
}

// Forget is told of each registration that is removed or replaced. Unless the
// application is still there a moment later, its pushed files are deleted.
func (f *Frontend) Forget(app *apps.App) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.tenantOf(app)
}

// Run does the housekeeping until ctx ends.
func (f *Frontend) Run(ctx context.Context) {
	ticker := time.NewTicker(tidyEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			f.tidy()
		case <-ctx.Done():
			return
		}
	}
}

func (f *Frontend) deleteDeparted() {
	for _, t := range f.departed() {
		if err := f.cfg.Store.Remove(t.dir, func(name string) bool { return name == filesDir && !f.registered(t) }); err != nil {
			f.fail(observe.KindDisk, control.Failure{App: t.id, Cause: err.Error()})
		}
	}
}

func (f *Frontend) tidy() {
	f.deleteDeparted()
	if f.draining() {
		f.survey()
		return
	}
	defer f.pages.shrink()
	f.surveyed.Store(nil)
	// Buffers that no longer grow would leave less for those that do.
	f.onLocations(f.writableLocations(), writePatience, func(l *location) error {
		if err := l.disk.trouble(); err != nil {
			return err
		}
		return f.check(l, l.flushIfIdle())
	})
}

func (f *Frontend) registered(t *tenant) bool {
	app := f.cfg.Apps.Get([]byte(t.id))
	return app != nil && app.Dir == t.dir
}

// departed takes out the tenants that are no longer registered.
func (f *Frontend) departed() (gone []*tenant) {
	var open []*location
	f.mu.Lock()
	for dir, t := range f.tenants {
		if !f.registered(t) {
			delete(f.tenants, dir)
			t.replicas.Close()
			gone = append(gone, t)
			for _, s := range t.shuffles {
				open = append(open, s.locations()...)
			}
		}
	}
	f.mu.Unlock()
	f.abandon(open)
	return gone
}

func (f *Frontend) openLocations() (open []*location) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, t := range f.tenants {
		for _, s := range t.shuffles {
			open = append(open, s.locations()...)
		}
	}
	return open
}

// writableLocations leaves out those on a disk that is failing. A write would lose
// their buffers, or hang, and the disk may be back before the commit.
func (f *Frontend) writableLocations() []*location {
	return slices.DeleteFunc(f.openLocations(), func(l *location) bool { return l.disk.stalled() })
}

// Stop ends the waits for memory and for replicas, so that the links can be cut.
func (f *Frontend) Stop() { f.stop() }

// Close commits every open location, so that a restart loses nothing that was
// acknowledged. It comes after Stop, and before the store is closed.
func (f *Frontend) Close() {
	f.onLocations(f.openLocations(), commitPatience, f.seal)
	f.deleteDeparted()
	f.pages.shrink()
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, t := range f.tenants {
		t.replicas.Close()
	}
}

func (f *Frontend) fail(kind observe.Kind, failure control.Failure) {
	f.errors.Add(kind)
	failure.Source, failure.Kind = Protocol, string(kind)
	f.cfg.Failures.Report("request failed", failure)
}

// check reports a copy that a write has lost. It returns only an error that has
// lost nothing, and that says that the disk takes no calls for now.
func (f *Frontend) check(l *location, err error) error {
	if store.Untried(err) {
		return err
	}
	if err != nil && !errors.Is(err, errClosed) {
		f.fail(observe.KindDisk, control.Failure{App: l.shuffle.tenant.id, Map: l.shuffle.name + "/" + l.id.String(), Cause: "this copy is lost: " + err.Error()})
	}
	return nil
}

func (f *Frontend) seal(l *location) error { return f.check(l, l.seal()) }

// sealUnlessTroubled keeps a location open while its disk may yet come back.
func (f *Frontend) sealUnlessTroubled(l *location) error {
	if err := l.disk.trouble(); err != nil {
		return err
	}
	return f.seal(l)
}

func (f *Frontend) abandon(locations []*location) {
	f.onLocations(locations, writePatience, func(l *location) error {
		l.abandon()
		return nil
	})
}

// Status returns the counters, and whether the front end has ever been used.
// Segments are the batches that were stored, and the bytes count both ways.
func (f *Frontend) Status() (_ control.ProtocolStatus, used bool) {
	failures := f.errors.Read()
	return control.ProtocolStatus{
		Connections: int(f.links.Load()), Requests: f.requests.Load(), Segments: f.batches.Load(), Bytes: f.bytes.Load(),
		Errors: failures, Latency: f.latency.Read(),
	}, f.requests.Load() > 0 || len(failures) > 0
}
