package replica

import (
	"log/slog"
	"os"
	"testing"
	"time"

	"github.com/shuffle/shuffle/shuffled/internal/peers"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
	"github.com/shuffle/shuffle/shuffled/internal/state"
	"github.com/shuffle/shuffle/shuffled/internal/store"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

// idleKeeper never runs, so it dials nobody.
func idleKeeper(t *testing.T, self, other string) *Keeper {
	cfg, logger := Config{Copies: 1, StateDir: t.TempDir()}, slog.New(slog.DiscardHandler)
	var err error
	cfg.Cluster, err = peers.New(peers.Config{Members: []string{self, other}, Advertise: self, Secret: []byte("secret"), HasRoom: func() bool { return true }})
	rig.Check(t, err)
	cfg.State, err = state.Open(cfg.StateDir)
	rig.Check(t, err)
	t.Cleanup(func() { cfg.State.Close() })
	cfg.Store, err = store.Open(store.Config{Dirs: []string{t.TempDir()}, CacheBytes: 1 << 20, Logger: logger})
	rig.Check(t, err)
	t.Cleanup(cfg.Store.Close)
	r, err := New(cfg)
	rig.Check(t, err)
	return r
}

// A repair may wait long for its turn, and the daemon that its census relied on may be told "safe" meanwhile.
func TestACopyThatADrainReliesOnIsNotDroppedAsSpare(t *testing.T) {
	const self, origin = "127.0.0.1:1", "127.0.0.1:2"
	for _, leaving := range []bool{false, true} {
		r := idleKeeper(t, self, origin)
		m := &copyfile.Manifest{App: "job", Name: "output/m", Origin: origin}
		e, asked := newEntry(m, store.Path{Disk: r.cfg.Store.Disks()[0], Name: "m.copy"}), time.Now()
		rig.Check(t, os.WriteFile(e.data.String(), nil, 0o600))
		e.others[origin] = sighting{at: asked}
		rig.Check(t, r.insert(e, nil))
		reply := r.answerQuestions(origin, []question{{key: e.key, Ours: &holding{Manifest: m, Original: true}, Leaving: leaving}})
		r.repair(e, asked)
		if kept := r.entry(e.key) != nil; reply.Held[0] == nil || kept != leaving {
			t.Errorf("asked by a daemon with leaving=%v: it answered %v, and kept=%v", leaving, reply.Held[0], kept)
		}
	}
}

// When a partition heals, members come back one by one, and the last may hold a copy that nobody here knows of.
func TestAPeerThatACensusMissedIsAskedWhenItReturns(t *testing.T) {
	const self, other = "127.0.0.1:1", "127.0.0.1:2"
	r := idleKeeper(t, self, other)
	e := newEntry(&copyfile.Manifest{App: "job", Name: "output/m", Origin: self}, store.Path{Disk: r.cfg.Store.Disks()[0]})
	v := r.view()
	r.census(t.Context(), []*entry{e}, v, false)
	if r.unsettled(e, v, time.Now()) {
		t.Error("it is unsettled while the peer is down")
	}
	v.byAddress[other] = peers.Peer{Member: peers.Member{Address: other}, State: peers.Up}
	if !r.unsettled(e, v, time.Now()) {
		t.Error("it is settled, though the peer has not been asked")
	}
}
