package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/shuffle/shuffle/bench/internal/proc"
	"github.com/shuffle/shuffle/internal/heldport"
	"github.com/shuffle/shuffle/shuffled/control"
)

var app = control.App{ID: "job", User: "user", Secret: []byte("the job's secret")}

// node is one daemon, as a process.
type node struct {
	address, dir, stateDir string
	command                []string
	control                *control.Client
	process                *proc.Process
}

type cluster struct {
	nodes    []*node
	releases []func()
}

// clusterConfig describes daemons on loopback, unless it has addresses.
type clusterConfig struct {
	shuffled, dir string
	size          int
	// alone leaves the daemons without peers.
	alone bool
	flags []string
	// addresses and enter, which returns what goes before a daemon's command, put them on hosts of their own.
	addresses []string
	enter     func(node int) []string
}

// startCluster returns daemons that have found each other, and know app.
func startCluster(ctx context.Context, cfg clusterConfig) (_ *cluster, err error) {
	c := new(cluster)
	defer func() {
		if err != nil {
			c.stop()
		}
	}()
	for len(cfg.addresses) < cfg.size {
		address, release, err := heldport.Hold()
		if err != nil {
			return nil, err
		}
		cfg.addresses, c.releases = append(cfg.addresses, address), append(c.releases, release)
	}
	if secret := filepath.Join(cfg.dir, "secret"); !cfg.alone {
		if err := os.WriteFile(secret, []byte("the peers' secret\n"), 0o600); err != nil {
			return nil, err
		}
		cfg.flags = append([]string{"--peers", strings.Join(cfg.addresses, ","), "--peer-secret-file", secret, "--copies=2"}, cfg.flags...)
	}
	for i, address := range cfg.addresses {
		n := &node{address: address, dir: filepath.Join(cfg.dir, fmt.Sprint("local", i)), stateDir: filepath.Join(cfg.dir, fmt.Sprint("state", i))}
		if n.control = control.New(n.stateDir); cfg.enter != nil {
			n.command = cfg.enter(i)
		}
		n.command = slices.Concat(n.command, []string{cfg.shuffled, "--dirs", n.dir, "--state-dir", n.stateDir, "--listen", address, "--disk-reserve=0"}, cfg.flags)
		if err := n.start(ctx); err != nil {
			return nil, err
		}
		c.nodes = append(c.nodes, n)
	}
	if !cfg.alone {
		if err := eventually(ctx, func() error { return c.seeOnly(ctx, "up") }); err != nil {
			return nil, err
		}
		return c, c.nodes[0].control.AddApp(ctx, app)
	}
	for _, n := range c.nodes {
		err = errors.Join(err, n.control.AddApp(ctx, app))
	}
	return c, err
}

// seeOnly returns an error unless every daemon sees each peer in one of the states.
func (c *cluster) seeOnly(ctx context.Context, states ...string) error {
	for _, n := range c.nodes {
		status, err := n.control.Status(ctx)
		if err != nil {
			return err
		}
		for _, peer := range status.Cluster.Peers {
			if !slices.Contains(states, peer.State) {
				return fmt.Errorf("%s sees %+v", n.address, peer)
			}
		}
	}
	return nil
}

func (c *cluster) addresses() (all []string) {
	for _, n := range c.nodes {
		all = append(all, n.address)
	}
	return all
}

func (c *cluster) stop() {
	for _, n := range c.nodes {
		n.process.Stop()
	}
	for _, release := range c.releases {
		release()
	}
}

var servingLine = regexp.MustCompile(`msg=(serving) `)

func (n *node) start(ctx context.Context) error {
	process, err := proc.Start(exec.Command(n.command[0], n.command[1:]...))
	if err != nil {
		return err
	}
	if _, err = process.Await(ctx, servingLine); err != nil {
		process.Stop()
		return err
	}
	n.process = process
	return nil
}

func (n *node) app() *control.AppClient { return n.control.App(app.ID) }

// patience bounds every wait. Only a failure uses it up.
const patience = 2 * time.Minute

// eventually returns nil once check does, or its last error.
func eventually(ctx context.Context, check func() error) error {
	for deadline := time.Now().Add(patience); ; time.Sleep(20 * time.Millisecond) {
		if err := check(); err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
	}
}
