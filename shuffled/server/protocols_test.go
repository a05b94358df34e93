package server_test

import (
	"fmt"
	"net"
	"path/filepath"
	"testing"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/spark/sparktest"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

// tenant is an application with one output, of a small and a larger partition, on one protocol.
type tenant struct {
	app control.App
	// fetch checks the small partition, and returns false if the daemon has said to retry.
	fetch func() bool
	// stall asks for the larger partition and reads none of it.
	stall func() net.Conn
	// askForMissing asks for a map that does not exist, and returns the name of its index.
	askForMissing func() string
}

const smallSegment = 100

func onEveryProtocol(t *testing.T, test func(t *testing.T, protocol string)) {
	t.Parallel()
	for _, protocol := range []string{"hadoop", "tez", "spark"} {
		t.Run(protocol, func(t *testing.T) {
			t.Parallel()
			test(t, protocol)
		})
	}
}

func (n *node) tenant(protocol, id, dir string, larger int) tenant {
	app := control.App{ID: id, User: "user", Secret: []byte("secret of " + id)}
	rig.Check(n.t, n.control.AddApp(n.t.Context(), app))
	if protocol == "spark" {
		return n.sparkTenant(app, dir, larger)
	}
	output, dial, dag, body := rig.NewOutput("m", smallSegment, larger), n.hadoop, layout.NoDAG, []byte(nil)
	if body = rig.HadoopBody(0, output); protocol == "tez" {
		dial, dag, body = n.tez, 1, rig.TezBody(0, 0, output)
	}
	output.Write(n.t, dir, app, dag)
	ask := func(query string) *rig.Client {
		client := dial()
		client.App = app
		client.Send(client.Request("dag=1&" + query))
		return client
	}
	return tenant{
		app: app,
		fetch: func() bool {
			client := ask("map=m&reduce=0")
			defer client.Close()
			reply := client.Receive()
			if reply.Status == 429 {
				return false
			}
			reply.Expect(n.t, body)
			return true
		},
		stall: func() net.Conn {
			client := ask("map=m&reduce=1")
			client.AwaitReply()
			return client
		},
		askForMissing: func() string {
			ask("map=absent&reduce=0").Receive()
			return fmt.Sprintf("%s/%s/absent/file.out.index", layout.AppDir(app.User, id), layout.OutputsDir(dag))
		},
	}
}

func (n *node) sparkTenant(app control.App, dir string, larger int) tenant {
	dial := func() *sparktest.Client {
		client := sparktest.Dial(n.t, n.SparkAddr())
		if reply := client.SASL(app.ID, string(app.Secret), "auth"); reply.Failed() {
			n.t.Fatalf("%s", reply.Body)
		}
		return client
	}
	e, first := sparktest.NewExecutor(n.t, app.ID, "1", dir), dial()
	blocks := e.WriteMap(n.t, 0, smallSegment, larger)
	first.Register(e)
	first.Conn.Close()
	return tenant{
		app: app,
		fetch: func() bool {
			client := dial()
			defer client.Conn.Close()
			client.ExpectBlocks(e.Fetch(0, 0), blocks[0])
			return true
		},
		stall: func() net.Conn {
			client := dial()
			stream, count := client.OpenStream(e.Fetch(0, 1))
			client.Send(sparktest.Chunks(stream, count))
			return client.Conn
		},
		askForMissing: func() string {
			dial().Fetch(e.Fetch(7, 0))
			name, err := filepath.Rel(dir, e.Path("shuffle_0_7_0.index"))
			rig.Check(n.t, err)
			return name
		},
	}
}
