package push_test

import (
	"os/exec"
	"sync"
	"testing"

	"github.com/shuffle/shuffle/push"
)

func TestACoordinatorRestartsInAMasterThatIsStartingTasks(t *testing.T) {
	config := push.CoordinatorConfig{
		Access: push.Access{App: app.ID, Secret: app.Secret}, Daemons: []string{"127.0.0.1:1"}, // never called
		Listen: ownHost() + ":0", Dir: t.TempDir(),
	}
	var starter sync.WaitGroup
	t.Cleanup(starter.Wait)
	for range 2 {
		starter.Go(func() {
			for t.Context().Err() == nil {
				if err := exec.Command("true").Run(); err != nil {
					t.Error(err)
					return
				}
			}
		})
	}
	for range 100 {
		coordinator, err := push.NewCoordinator(config)
		check(t, err)
		config.Listen = coordinator.Addr()
		check(t, coordinator.Close())
	}
}
