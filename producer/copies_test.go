package producer

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
)

func TestACommitHasTheDaemonCopyTheOutput(t *testing.T) {
	nodes, config, records := startPeers(t, 2), smallConfig(t), numberedRecords(10, 10, 1)
	own, peer := nodes[0], nodes[1]
	config.Dir = own.dir

	config.MapID, config.Copies = "background", Copies{Daemon: own.app()}
	must(produce(t, config, osDisk{}, records))
	for began := time.Now(); ; time.Sleep(5 * time.Millisecond) {
		// Asking the output's own daemon would have it look for the output.
		if holders, _ := peer.app().Holders(t.Context(), control.Output{MapID: config.MapID}); len(holders) == 2 {
			break
		} else if time.Since(began) > patience {
			t.Fatalf("the holders are %v", holders)
		}
	}

	config.MapID, config.Copies.Wait = "awaited", true
	if result := must(produce(t, config, osDisk{}, records)); !slices.Equal(result.Holders, []string{own.Addr(), peer.Addr()}) {
		t.Errorf("the holders are %v", result.Holders)
	}

	check(t, peer.Close())
	config.MapID = "alone"
	result, err := produce(t, config, osDisk{}, records)
	if !errors.Is(err, ErrNotCopied) || !errors.Is(err, control.ErrTooFewCopies) || !slices.Equal(result.Holders, []string{own.Addr()}) {
		t.Errorf("without the peer: %+v, %v", result, err)
	}
	checkOutput(t, config, records)
}
