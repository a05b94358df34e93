package producer

import (
	"bytes"
	"io"
	"log/slog"
	"path/filepath"
	"testing"

	"github.com/shuffle/shuffle/fetcher"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/server"
)

var testApp = control.App{ID: "job", User: "alice", Secret: []byte("a secret for tests")}

// startDaemon starts the real server on loopback, with testApp registered.
func startDaemon(t testing.TB, config server.Config) *server.Server {
	config.StateDir, config.Logger = filepath.Join(t.TempDir(), "state"), slog.New(slog.DiscardHandler)
	daemon, err := server.Start(config)
	check(t, err)
	t.Cleanup(func() { _ = daemon.Close() }) // The test may have closed it.
	check(t, control.New(config.StateDir).AddApp(t.Context(), testApp))
	return daemon
}

func TestOutputOfADAGIsFetchedInTezsDialect(t *testing.T) {
	config := smallConfig(t)
	config.DAG = 2
	daemon := startDaemon(t, server.Config{Dirs: []string{config.Dir}, Listen: "127.0.0.1:0", TezListen: "127.0.0.1:0"})
	fetch := func() *fetcher.Fetcher {
		f := must(fetcher.New(fetcher.Config{
			App: testApp.ID, Secret: testApp.Secret, DAG: config.DAG, Tasks: 1, Partitions: config.Partitions, Codec: config.Codec,
		}))
		check(t, f.Add(fetcher.Input{MapID: config.MapID, Hosts: []string{daemon.TezAddr()}}))
		f.Seal()
		return f
	}
	for _, config.Codec = range writableCodecs {
		config.MapID = "records-" + config.Codec.String()
		records, count := numberedRecords(500, 200, config.Partitions-1), 0 // The last partition is empty.
		must(produce(t, config, osDisk{}, records))
		checkOutput(t, config, records)
		for _, err := range fetch().Unordered(t.Context()) {
			check(t, err)
			count++
		}

		config.MapID = "opaque-" + config.Codec.String()
		w, payload := must(NewOpaque(config)), []byte("TIF\x00 only looks like a header")
		check(t, w.Append(1, payload))
		must(w.Commit(t.Context()))
		var fetched []byte
		for segment, err := range fetch().Segments(t.Context()) {
			check(t, err)
			fetched = append(fetched, must(io.ReadAll(segment.Payload))...)
		}
		if count != len(records) || !bytes.Equal(fetched, payload) {
			t.Errorf("%v: fetched %d records and the payload %q", config.Codec, count, fetched)
		}
	}
}
