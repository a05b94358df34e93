// Package cleanup deletes the files of applications whose leases have run out,
// and those that an engine or an operator names. It deletes nothing else.
package cleanup

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

const (
	// retryEvery paces the deletes that have left files, as on a sick disk.
	retryEvery = 10 * time.Second
	// maxWait bounds how long a caller waits for an application's files to go.
	maxWait = 20 * time.Second
	// maxDeletes bounds the applications that are being deleted at once, and so their descriptors and disk turns.
	maxDeletes = 4
)

// ErrUnfinished means that an application is deleted, and some of its files are still there.
var ErrUnfinished = errors.New("the delete is unfinished")

// Executors is what a cleaner needs of Spark's registrations.
type Executors interface {
	Dirs(app string) []string
	RemoveApp(app string) error
	DeleteFiles(ctx context.Context, app string, dirs []string) error
}

// Config is what a cleaner is made of.
type Config struct {
	Apps      *apps.Registry
	Store     *store.Store
	Executors Executors
	// Reachable reports whether a renewal would get through now. Leases run only while it would.
	Reachable func() bool
	Failures  *observe.Failures
	Logger    *slog.Logger
}

// Cleaner is safe for concurrent use.
type Cleaner struct {
	cfg   Config
	slots chan struct{}
	alive context.Context // until Run's own ends
	stop  context.CancelFunc

	expired, deletedApps, deletedStages atomic.Int64

	mu      sync.Mutex
	running map[*apps.Tombstone]*attempt
	workers sync.WaitGroup
}

// attempt is one try at deleting an application's files.
type attempt struct {
	done chan struct{}
	err  error
}

// New returns a cleaner. It must be called before any port is served.
func New(cfg Config) (*Cleaner, error) {
	for _, t := range cfg.Apps.Tombstones() { // A crash may have come between the tombstone and this.
		if err := cfg.Executors.RemoveApp(t.ID); err != nil {
			return nil, err
		}
	}
	c := &Cleaner{cfg: cfg, slots: make(chan struct{}, maxDeletes), running: map[*apps.Tombstone]*attempt{}}
	c.alive, c.stop = context.WithCancel(context.Background())
	return c, nil
}

// Run expires leases and retries deletes until ctx ends, and then interrupts the deletes in progress.
func (c *Cleaner) Run(ctx context.Context) {
	ticker := time.NewTicker(apps.LeaseTick)
	defer ticker.Stop()
	for lastRetry := (time.Time{}); ; {
		if time.Since(lastRetry) >= retryEvery {
			lastRetry = time.Now()
			for _, t := range c.cfg.Apps.Tombstones() {
				c.start(t)
			}
		}
		select {
		case <-ticker.C:
			if c.cfg.Reachable() {
				c.expire()
			}
		case <-ctx.Done():
			c.mu.Lock() // No worker may start after this.
			c.stop()
			c.mu.Unlock()
			c.workers.Wait()
			return
		}
	}
}

func (c *Cleaner) expire() {
	for _, app := range c.cfg.Apps.Tick() {
		t, err := c.cfg.Apps.Retire(app.ID, app, c.cfg.Executors.Dirs(app.ID))
		if err == nil {
			c.expired.Add(1)
			c.cfg.Failures.Report("deleting an application", control.Failure{
				Source: observe.SourceCleanup, Kind: "expired", App: app.ID,
				Cause: fmt.Sprintf("its lease of %v was not renewed, so %s is deleted", app.Lease(), app.Dir),
			})
			c.start(t)
		} else if !errors.Is(err, apps.ErrUnknown) {
			c.report(app.ID, err)
		}
	}
}

// DeleteApp ends a registration and deletes its files. App is what the caller
// found under the id, and is nil for an application that has only Spark executors.
func (c *Cleaner) DeleteApp(id string, app *apps.App) error {
	t, err := c.cfg.Apps.Retire(id, app, c.cfg.Executors.Dirs(id))
	if err != nil {
		return err
	}
	c.deletedApps.Add(1)
	c.cfg.Logger.Info("deleting an application", "app", id, "dir", t.Dir)
	a := c.start(t)
	select {
	case <-a.done:
		err = a.err
	case <-time.After(maxWait):
		err = fmt.Errorf("it has taken over %v", maxWait)
	}
	if err != nil && err != apps.ErrCalledOff {
		return fmt.Errorf("%w: %w", ErrUnfinished, err)
	}
	return err
}

var errStopping = errors.New("the daemon is stopping, and will carry on when it starts")

// start begins an attempt, or returns the one in progress.
func (c *Cleaner) start(t *apps.Tombstone) *attempt {
	c.mu.Lock()
	defer c.mu.Unlock()
	if a := c.running[t]; a != nil {
		return a
	}
	a := &attempt{done: make(chan struct{})}
	if c.alive.Err() != nil {
		a.err = errStopping
		close(a.done)
		return a
	}
	c.running[t] = a
	c.workers.Go(func() {
		c.slots <- struct{}{}
		if a.err = c.deleteFiles(t); a.err != nil && a.err != errStopping && a.err != apps.ErrCalledOff {
			c.report(t.ID, a.err)
		}
		<-c.slots
		c.mu.Lock()
		delete(c.running, t)
		c.mu.Unlock()
		close(a.done)
	})
	return a
}

// deleteFiles stops early if the delete is called off, or the daemon is stopping.
func (c *Cleaner) deleteFiles(t *apps.Tombstone) (err error) {
	if c.alive.Err() != nil {
		return errStopping
	}
	ctx, cancel := context.WithCancel(t.Standing())
	defer cancel()
	defer context.AfterFunc(c.alive, cancel)()
	if t.Dir != "" {
		err = c.cfg.Store.RemoveContext(ctx, path.Dir(t.Dir), func(name string) bool { return name == path.Base(t.Dir) })
	}
	if ctx.Err() == nil {
		err = errors.Join(err, c.cfg.Executors.DeleteFiles(ctx, t.ID, t.SparkDirs))
	}
	switch {
	case context.Cause(t.Standing()) == apps.ErrCalledOff:
		return apps.ErrCalledOff
	case t.Standing().Err() != nil: // An earlier attempt has finished it.
		return nil
	case c.alive.Err() != nil:
		return errStopping
	case err != nil:
		return err
	}
	return c.cfg.Apps.Clear(t)
}

func (c *Cleaner) report(app string, err error) {
	c.cfg.Failures.Report("files were not deleted", control.Failure{Source: observe.SourceCleanup, Kind: "delete", App: app, Cause: err.Error()})
}

// Status returns the counters.
func (c *Cleaner) Status() control.CleanupStatus {
	return control.CleanupStatus{Expired: c.expired.Load(), Apps: c.deletedApps.Load(), Stages: c.deletedStages.Load()}
}
