package recovery_test

import (
	"context"
	"errors"
	"net"
	"testing"

	"github.com/shuffle/shuffle/push"
	"github.com/shuffle/shuffle/recovery"
)

func TestEachMasterStartsAPushCoordinatorFromTheLastOnesState(t *testing.T) {
	noDaemons := func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("no daemon runs") }
	election := recovery.Directory{Path: t.TempDir()}
	for term := range 2 {
		var coordinator *push.Coordinator
		config := push.CoordinatorConfig{Access: push.Access{App: "job", Secret: []byte("secret"), Dial: noDaemons}, Daemons: []string{"localhost:1"}}
		master, err := recovery.Lead(t.Context(), recovery.MasterConfig{
			Job: recovery.Config{Vertices: []recovery.Vertex{{Tasks: 1}}}, Election: election,
			Restore: func(epoch recovery.Epoch, attached map[string][]byte) (err error) {
				config.Epoch, config.Snapshot = uint64(epoch), attached["push"]
				coordinator, err = push.NewCoordinator(config)
				return err
			},
			Attach: func() (map[string][]byte, error) { return map[string][]byte{"push": coordinator.Snapshot()}, nil },
		})
		if err != nil {
			t.Fatal(err)
		}
		if restored := len(config.Snapshot) > 0; restored != (term > 0) {
			t.Errorf("master %d was given %d bytes for its coordinator", master.Epoch(), len(config.Snapshot))
		}
		_, joinErr := master.Heartbeat(recovery.Report{Node: "a", Slots: 1, Full: true})
		_, endErr := master.Heartbeat(recovery.Report{Node: "a", Attempts: []recovery.Status{{Attempt: recovery.Attempt{Number: 1}, State: recovery.Finished}}})
		if err := errors.Join(joinErr, endErr, master.Wait(t.Context()), master.Close(), coordinator.Close()); err != nil {
			t.Fatal(err)
		}
	}
}
