// Package daemons runs a cluster of shuffled processes for a benchmark.
package daemons

import (
	"context"
	"crypto/rand"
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

// Config describes daemons that keep two copies of each output.
type Config struct {
	// Shuffled is the program, and Dir has room for all the daemons' files.
	Shuffled, Dir string
	Size          int
	App           control.App
	// Alone leaves the daemons without peers, and so without copies.
	Alone bool
	Flags []string
	// Addresses and Enter, which returns what goes before a daemon's command, put
	// them on hosts of their own. Without these they are on loopback.
	Addresses []string
	Enter     func(node int) []string
}

// Node is one daemon.
type Node struct {
	Address, Dir, StateDir string
	Control                *control.Client
	// App is the client for [Config.App].
	App     *control.AppClient
	Process *proc.Process
	command []string
}

// Cluster is daemons that must be stopped.
type Cluster struct {
	Nodes    []*Node
	releases []func()
}

// Start returns daemons that have found each other, and know the application.
func Start(ctx context.Context, cfg Config) (_ *Cluster, err error) {
	c := new(Cluster)
	defer func() {
		if err != nil {
			c.Stop()
		}
	}()
	for len(cfg.Addresses) < cfg.Size {
		address, release, err := heldport.Hold()
		if err != nil {
			return nil, err
		}
		cfg.Addresses, c.releases = append(cfg.Addresses, address), append(c.releases, release)
	}
	if secret := filepath.Join(cfg.Dir, "secret"); !cfg.Alone {
		if err := os.WriteFile(secret, []byte(rand.Text()), 0o600); err != nil {
			return nil, err
		}
		cfg.Flags = append([]string{"--peers", strings.Join(cfg.Addresses, ","), "--peer-secret-file", secret, "--copies=2"}, cfg.Flags...)
	}
	for i := range cfg.Addresses {
		n := cfg.node(i)
		if err := n.Start(ctx); err != nil {
			return nil, err
		}
		c.Nodes = append(c.Nodes, n)
	}
	if !cfg.Alone {
		if err := Eventually(ctx, func() error { return c.SeeOnly(ctx, "up") }); err != nil {
			return nil, err
		}
		return c, c.Nodes[0].Control.AddApp(ctx, cfg.App)
	}
	for _, n := range c.Nodes {
		if err := n.Control.AddApp(ctx, cfg.App); err != nil {
			return nil, err
		}
	}
	return c, nil
}

func (cfg *Config) node(i int) *Node {
	n := &Node{Address: cfg.Addresses[i], Dir: filepath.Join(cfg.Dir, fmt.Sprint("local", i)), StateDir: filepath.Join(cfg.Dir, fmt.Sprint("state", i))}
	n.Control = control.New(n.StateDir)
	if n.App = n.Control.App(cfg.App.ID); cfg.Enter != nil {
		n.command = cfg.Enter(i)
	}
	n.command = slices.Concat(n.command, []string{cfg.Shuffled, "--dirs", n.Dir, "--state-dir", n.StateDir, "--listen", n.Address, "--disk-reserve=0"}, cfg.Flags)
	return n
}

// SeeOnly returns an error unless every daemon sees each peer in one of the states.
func (c *Cluster) SeeOnly(ctx context.Context, states ...string) error {
	for _, n := range c.Nodes {
		status, err := n.Control.Status(ctx)
		if err != nil {
			return err
		}
		for _, peer := range status.Cluster.Peers {
			if !slices.Contains(states, peer.State) {
				return fmt.Errorf("%s sees %+v", n.Address, peer)
			}
		}
	}
	return nil
}

// Addresses returns each daemon's.
func (c *Cluster) Addresses() (all []string) {
	for _, n := range c.Nodes {
		all = append(all, n.Address)
	}
	return all
}

// Stop kills the daemons. It may be repeated.
func (c *Cluster) Stop() {
	for _, n := range c.Nodes {
		n.Process.Stop()
	}
	for _, release := range c.releases {
		release()
	}
	c.releases = nil
}

var servingLine = regexp.MustCompile(`msg=(serving) `)

// Start starts the daemon, which may have been stopped, and waits until it serves.
func (n *Node) Start(ctx context.Context) error {
	command := exec.Command(n.command[0], n.command[1:]...)
	// Settings meant for a real daemon could point ours at its ports and files.
	command.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "SHUFFLED_") })
	process, err := proc.Start(command)
	if err != nil {
		return err
	}
	if _, err = process.Await(ctx, servingLine); err != nil {
		process.Stop()
		return err
	}
	n.Process = process
	return nil
}

// Patience bounds every wait. Only a failure uses it up.
const Patience = 2 * time.Minute

// Eventually returns nil once check does, or its last error.
func Eventually(ctx context.Context, check func() error) error {
	for deadline := time.Now().Add(Patience); ; time.Sleep(20 * time.Millisecond) {
		if err := check(); err == nil || ctx.Err() != nil || time.Now().After(deadline) {
			return err
		}
	}
}
