package server_test

import (
	"bytes"
	"io"
	"testing"
	"time"

	"github.com/shuffle/shuffle/fetcher"
	"github.com/shuffle/shuffle/push"
	"github.com/shuffle/shuffle/shuffled/control"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

func TestAPushedShuffleOutlastsAHungDisk(t *testing.T) {
	t.Parallel()
	const partitions, batches = 2, 40
	n, ctx := startNode(t, withFewCalls, quickIsolation), t.Context()
	access := push.Access{App: rig.App.ID, Secret: rig.App.Secret}
	coordinator, err := push.NewCoordinator(push.CoordinatorConfig{Access: access, Daemons: []string{n.Addr()}, Patience: time.Hour})
	rig.Check(t, err)
	defer coordinator.Close()
	client, err := push.NewClient(push.ClientConfig{Access: access, Coordinators: []string{coordinator.Addr()}})
	rig.Check(t, err)
	defer client.Close()
	runMap := func(m, size int) {
		w, err := client.NewWriter(ctx, push.WriterConfig{Shuffle: push.Shuffle{Name: "s", Maps: 2, Partitions: partitions}, Map: m})
		rig.Check(t, err)
		for i := range batches {
			rig.Check(t, w.Push(i%partitions, bytes.Repeat([]byte{byte(m*batches + i)}, size)))
		}
		rig.Check(t, w.Commit())
	}
	runMap(0, 100)
	heal := n.hang(0)
	runMap(1, 64<<10) // Several of its requests wait for the hung disk's file, and are sent again.

	n.awaitDisks(control.DiskSick, control.DiskOK)
	reported, committed := n.status().Protocols["push"].Errors["disk"], make(chan error, 1)
	go func() { committed <- client.Commit(ctx, "s") }()
	rig.Eventually(t, "the commit has asked twice", func() bool { return n.status().Protocols["push"].Errors["disk"] >= reported+2 })
	heal()
	rig.Check(t, <-committed)

	manifest, err := client.Manifest(ctx, "s", 0, partitions)
	rig.Check(t, err)
	f, err := fetcher.New(fetcher.Config{App: access.App, Secret: access.Secret, Pushed: manifest, TempDir: t.TempDir()})
	rig.Check(t, err)
	seen := map[byte]bool{}
	for segment, err := range f.Segments(ctx) {
		rig.Check(t, err)
		payload, err := io.ReadAll(segment.Payload)
		if rig.Check(t, err); seen[payload[0]] || bytes.Count(payload, payload[:1]) != len(payload) {
			t.Fatalf("batch %d is wrong, or has come twice", payload[0])
		}
		seen[payload[0]] = true
	}
	if len(seen) != 2*batches {
		t.Errorf("%d batches have arrived", len(seen))
	}
}
