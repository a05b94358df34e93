package cleanup

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/state"
	"github.com/shuffle/shuffle/shuffled/internal/store"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

const term = time.Minute

// node is a cleaner on a fake clock, with one leased application that has one output.
type node struct {
	*Cleaner
	t                     *testing.T
	dir, stateDir, output string
	app                   control.App
	stop                  func()

	unreachable, undeletable, endless atomic.Bool
}

func (*node) Dirs(string) []string   { return nil }
func (*node) RemoveApp(string) error { return nil }

func (n *node) DeleteFiles(ctx context.Context, _ string, _ []string) error {
	if n.endless.Load() {
		<-ctx.Done()
	}
	if n.undeletable.Load() {
		return os.ErrPermission
	}
	return nil
}

func onNode(t *testing.T, test func(t *testing.T, n *node)) {
	synctest.Test(t, func(t *testing.T) {
		n := &node{t: t, dir: t.TempDir(), stateDir: t.TempDir(), app: rig.App}
		n.start()
		n.app.Lease = term
		rig.Check(t, n.cfg.Apps.Add(n.app))
		n.output = rig.NewOutput("m", 1).Write(t, n.dir, n.app, layout.NoDAG)
		test(t, n)
		n.stop()
	})
}

func (n *node) start() {
	logger := slog.New(slog.DiscardHandler)
	cfg := Config{Executors: n, Reachable: func() bool { return !n.unreachable.Load() }, Failures: observe.NewFailures(logger), Logger: logger}
	db, err := state.Open(n.stateDir)
	rig.Check(n.t, err)
	cfg.Store, err = store.Open(store.Config{Dirs: []string{n.dir}, CacheBytes: 1 << 20, Logger: logger})
	rig.Check(n.t, err)
	cfg.Apps, err = apps.Load(db, "", func(*apps.App) {})
	rig.Check(n.t, err)
	cleaner, err := New(cfg)
	rig.Check(n.t, err)
	ctx, cancel := context.WithCancel(n.t.Context())
	var running sync.WaitGroup
	running.Go(func() { cleaner.Run(ctx) })
	n.Cleaner, n.stop = cleaner, func() {
		cancel()
		running.Wait()
		cfg.Store.Close()
		rig.Check(n.t, db.Close())
	}
}

func (n *node) after(wait time.Duration, wantFiles bool) {
	n.t.Helper()
	time.Sleep(wait)
	synctest.Wait()
	if _, err := os.Stat(n.output); (err == nil) != wantFiles {
		n.t.Fatalf("after %v, looking for the output gave %v", wait, err)
	}
}

func (n *node) registered() *apps.App { return n.cfg.Apps.Get([]byte(n.app.ID)) }

func TestALeaseEndsOneTermAfterItsLastRenewalAndNeverSooner(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		app := n.registered()
		n.after(term-time.Millisecond, true)
		_, err := n.cfg.Apps.Renew(app)
		rig.Check(t, err)
		n.after(term, true)
		rig.Check(t, n.cfg.Apps.Add(n.app))
		n.after(term, true)
		n.after(time.Second, false)
		if _, err := n.cfg.Apps.Renew(app); !errors.Is(err, apps.ErrUnknown) {
			t.Errorf("a late renewal gave %v", err)
		}
	})
}

func TestTimeInWhichNoRenewalCouldArriveDoesNotCount(t *testing.T) {
	onNode(t, func(_ *testing.T, n *node) {
		n.after(term-time.Second, true)
		n.unreachable.Store(true)
		n.after(3*term, true)
		n.stop()
		n.unreachable.Store(false)
		time.Sleep(24 * time.Hour)
		n.start()
		n.after(term, true)
		n.after(time.Second, false)
	})
}

func TestALeaseCanBeTakenAwayForGood(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		rig.Check(t, n.cfg.Apps.Add(rig.App))
		n.after(2*term, true)
		n.stop()
		n.start()
		n.after(2*term, true)
	})
}

func TestAnUnfinishedDeleteIsRetriedUntilItEndsOrIsCalledOff(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		for _, end := range []func(){
			func() { n.undeletable.Store(false) },
			func() { rig.Check(t, n.cfg.Apps.Remove(n.app.ID)) },
		} {
			n.undeletable.Store(true)
			if err := n.DeleteApp(n.app.ID, n.registered()); !errors.Is(err, ErrUnfinished) || n.cfg.Apps.Add(rig.App) == nil {
				t.Fatalf("got %v, or the id could be registered", err)
			}
			end()
			n.after(retryEvery+time.Second, false)
			rig.Check(t, n.cfg.Apps.Add(rig.App))
			rig.NewOutput("m", 1).Write(t, n.dir, n.app, layout.NoDAG)
			n.after(2*term, true)
		}
	})
}

func TestADeleteSignedForAnEarlierRegistrationDoesNothing(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		earlier := n.registered()
		rig.Check(t, n.cfg.Apps.Add(control.App{ID: n.app.ID, User: n.app.User, Secret: []byte("new")}))
		if err := n.DeleteApp(n.app.ID, earlier); err == nil {
			t.Error("it succeeded")
		}
		n.after(2*term, true)
	})
}

func TestALongDeleteStopsWhenItIsCalledOffAndWhenTheDaemonDoes(t *testing.T) {
	onNode(t, func(t *testing.T, n *node) {
		n.endless.Store(true)
		interrupt := func(how func()) error {
			result := make(chan error)
			go func() { result <- n.DeleteApp(n.app.ID, n.registered()) }()
			synctest.Wait()
			how()
			return <-result
		}
		if err := interrupt(func() { rig.Check(t, n.cfg.Apps.Remove(n.app.ID)) }); !errors.Is(err, apps.ErrCalledOff) {
			t.Errorf("a delete that was called off gave %v", err)
		}
		rig.Check(t, n.cfg.Apps.Add(n.app))
		if err := interrupt(n.stop); !errors.Is(err, errStopping) {
			t.Errorf("a delete that met a shutdown gave %v", err)
		}
		n.endless.Store(false)
		rig.NewOutput("m", 1).Write(t, n.dir, n.app, layout.NoDAG) // as if it had not been reached
		n.start()
		n.after(time.Second, false)
	})
}
