// Package replica keeps copies of outputs on other daemons, and serves from them.
//
// A daemon's catalog lists what it holds: its own outputs (originals.go) and
// copies (shelf.go). There is no directory of who else holds an output. Each
// holder asks the others (protocol.go), works out from the ranking what is
// missing or spare (placement.go), and acts on that (repair.go). All rank alike,
// so holders that act at once pick the same target, which takes one copy.
//
// Registrations and deletes travel in the ledger (apps.go), as does all that makes an
// output out of date (outdated.go). A file that vanishes is only forgotten, and is
// then served from a holder (read.go).
package replica

import (
	"context"
	"errors"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shuffle/shuffle/internal/peerwire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/cleanup"
	"github.com/shuffle/shuffle/shuffled/internal/ledger"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/peers"
	"github.com/shuffle/shuffle/shuffled/internal/state"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// maxStartup bounds how long clients wait for the catalog and the peers' registrations.
const maxStartup = 10 * time.Second

// Spark is what a keeper needs of Spark's front end. Registrations are opaque.
type Spark interface {
	// Registrations returns those of an application's executors, by id.
	Registrations(app string) map[string][]byte
	Restore(registration []byte) error
	// Outputs lists the names of an application's outputs, as far as it can.
	Outputs(app string) []string
	Locate(app, name string) (store.Spec, error)
}

// Config is what a keeper is made of. The settings are those of the server's ClusterConfig.
type Config struct {
	Cluster  *peers.Cluster
	State    *state.DB
	StateDir string
	Store    *store.Store
	Apps     *apps.Registry
	Cleaner  *cleanup.Cleaner
	Spark    Spark
	// Applications lists those that are registered here, or have executors.
	Applications func() []control.AppStatus
	// Served returns a number that changes while fetches are being served.
	Served func() int64
	// Reachable reports whether a renewal would get through now. Leases run only while it would.
	Reachable func() bool

	Copies                             int
	Rate, Reserve                      int64
	Lease, ScanInterval, ScrubInterval time.Duration
	CheckOwner                         bool

	Failures *observe.Failures
}

// Keeper is safe for concurrent use.
type Keeper struct {
	cfg    Config
	self   string
	ledger *ledger.Gossip
	annex  *store.Disk // in the state directory: receipts, and copies for which no disk has room
	pacer  *pacer

	// ctx ends with Run. It bounds the work that outlasts its caller.
	ctx           context.Context
	stop          context.CancelFunc
	tasks         sync.WaitGroup
	loaded, ready chan struct{}
	wakeRepair    chan struct{}
	commits       chan struct{} // bounds those under way

	// locks orders the changes to one output, and under an empty name to one application.
	locks    keyedMutex
	scanning sync.Mutex
	// drainScanTime is how long a drain's last scan took.
	drainScanTime atomic.Int64
	drainScanning atomic.Bool

	sent, received, restored, damaged atomic.Int64

	mu       sync.Mutex
	entries  map[key]*entry
	receipts map[key]*receipt
	uses     map[string]*use
	foreign  map[store.Path]bool // files of another version
	losses   map[string]bool     // applications that have lost a file since the last scan
}

// New returns a keeper that has registered its services. It reads no local directory until it runs.
func New(cfg Config) (*Keeper, error) {
	records, err := ledger.Load(cfg.State)
	if err != nil {
		return nil, err
	}
	const maxCommits = 16
	r := &Keeper{
		cfg: cfg, self: cfg.Cluster.Self(), pacer: newPacer(cfg.Rate, cfg.Served),
		loaded: make(chan struct{}), ready: make(chan struct{}), wakeRepair: make(chan struct{}, 1), commits: make(chan struct{}, maxCommits),
		entries: map[key]*entry{}, receipts: map[key]*receipt{}, uses: map[string]*use{}, foreign: map[store.Path]bool{}, losses: map[string]bool{},
	}
	if r.annex, err = cfg.Store.Annex(filepath.Join(cfg.StateDir, "annex")); err != nil {
		return nil, err
	}
	r.ctx, r.stop = context.WithCancel(context.Background())
	r.ledger = ledger.NewGossip(records, cfg.Cluster, r.recordsChanged, r.renewedElsewhere)
	cfg.Cluster.HandleCalls(service, r.answerPeer)
	cfg.Cluster.AlwaysEncrypt(peerwire.RegisterService)
	cfg.Cluster.HandleCalls(peerwire.RegisterService, r.answerRegistration)
	return r, nil
}

// Run copies, repairs and scrubs until ctx ends.
func (r *Keeper) Run(ctx context.Context) {
	defer context.AfterFunc(ctx, r.stop)()
	loaded, ready := sync.OnceFunc(func() { close(r.loaded) }), sync.OnceFunc(func() { close(r.ready) })
	defer time.AfterFunc(maxStartup, func() { loaded(); ready() }).Stop()
	r.loadShelves()
	loaded()
	<-r.cfg.Cluster.Met()
	r.ledger.Compare(r.ctx, true)
	r.enforceAll()
	ready()

	r.spawn(func() {
		r.ledger.Run(r.ctx, func(err error) { r.report("the ledger could not be tidied", kindState, key{}, err) })
	})
	for _, loop := range []func(){r.scanLoop, r.repairLoop, r.leaseLoop, r.scrubLoop} {
		r.spawn(loop)
	}
	<-r.ctx.Done()
	r.mu.Lock() // Any spawn after this sees that the context has ended.
	r.stop()
	r.mu.Unlock()
	r.tasks.Wait()
}

// Ready is closed once the keeper knows what it holds and has heard from its peers,
// or has taken too long over that. A client that was served sooner might be told
// that its application is unknown, or be sent an output that has been deleted.
func (r *Keeper) Ready() <-chan struct{} { return r.ready }

var errStopping = errors.New("the daemon is stopping")

// spawn runs a task that Run will wait for, and reports false if it is too late for that.
func (r *Keeper) spawn(task func()) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.ctx.Err() != nil {
		return false
	}
	r.tasks.Go(task)
	return true
}

// sleep reports false if the keeper stopped first.
func (r *Keeper) sleep(pause time.Duration) bool {
	select {
	case <-time.After(pause):
	case <-r.ctx.Done():
	}
	return r.ctx.Err() == nil
}

// The kinds of failure.
const (
	kindCorrupt = "corrupt"
	kindCopy    = "copy"
	kindState   = "state"
)

func (r *Keeper) report(message, kind string, k key, err error) {
	if r.ctx.Err() == nil {
		r.cfg.Failures.Report(message, control.Failure{Source: "copies", Kind: kind, App: k.App, Map: k.Name, Cause: err.Error()})
	}
}

// keyedMutex is a mutex for each key. Its zero value is ready.
type keyedMutex struct {
	mu   sync.Mutex
	held map[key]chan struct{}
}

func (m *keyedMutex) lock(k key) (unlock func()) {
	for {
		unlock, released := m.try(k)
		if unlock != nil {
			return unlock
		}
		<-released
	}
}

// tryLock returns nil if the key is locked.
func (m *keyedMutex) tryLock(k key) (unlock func()) {
	unlock, _ = m.try(k)
	return unlock
}

func (m *keyedMutex) try(k key) (unlock func(), released chan struct{}) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if released = m.held[k]; released != nil {
		return nil, released
	}
	if m.held == nil {
		m.held = map[key]chan struct{}{}
	}
	released = make(chan struct{})
	m.held[k] = released
	return func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		delete(m.held, k)
		close(released)
	}, released
}
