package suite

import (
	"context"
	"fmt"

	"github.com/shuffle/shuffle/bench/internal/dataset"
	"github.com/shuffle/shuffle/bench/internal/load"
	"github.com/shuffle/shuffle/bench/internal/proc"
	"github.com/shuffle/shuffle/bench/internal/servers"
)

// host is the machine that has the files and runs the servers: this one, or another.
// Its methods have the form that net/rpc asks for.
type host interface {
	// Describe returns the machine's description, and the servers that it can run.
	Describe(_ None, reply *Description) error
	// Write writes a job's files, unless they are there, and leaves them in the page cache.
	Write(data dataset.Segments, _ *None) error
	// Evict drops a job's files from the page cache.
	Evict(data dataset.Segments, _ *None) error
	// Start starts a server.
	Start(launch Launch, reply *load.Target) error
	// Usage returns a server's usage, and then starts its peak RSS anew.
	Usage(name servers.Name, reply *proc.Usage) error
}

// None stands for no argument, or no reply.
type None struct{}

// Description is the reply of a host's Describe.
type Description struct {
	Notes   []string
	Servers []servers.Name
}

// Launch is the argument of a host's Start.
type Launch struct {
	Name servers.Name
	Apps int
}

// localHost is this machine. It takes one call at a time.
type localHost struct {
	ctx     context.Context
	setup   servers.Setup
	written map[dataset.Segments]bool
	running map[servers.Name]*servers.Server
}

func newLocalHost(ctx context.Context, setup servers.Setup) *localHost {
	return &localHost{ctx, setup, map[dataset.Segments]bool{}, map[servers.Name]*servers.Server{}}
}

func (h *localHost) Describe(_ None, reply *Description) error {
	reply.Notes = append([]string{describeMachine()}, describePeers(h.ctx, h.setup)...)
	for _, name := range servers.All {
		if h.setup.Has(name) {
			reply.Servers = append(reply.Servers, name)
		}
	}
	return nil
}

func (h *localHost) Write(data dataset.Segments, _ *None) error {
	if h.written[data] {
		return data.Preload(h.setup.LocalDir()) // Some kernels reclaim idle pages even with memory to spare.
	}
	if err := data.Write(h.ctx, h.setup.LocalDir()); err != nil {
		return err
	}
	h.written[data] = true
	return nil
}

func (h *localHost) Evict(data dataset.Segments, _ *None) error {
	return data.Evict(h.setup.LocalDir())
}

func (h *localHost) Start(launch Launch, reply *load.Target) error {
	if !h.setup.Has(launch.Name) || h.running[launch.Name] != nil {
		return fmt.Errorf("%s cannot be started", launch.Name)
	}
	server, err := h.setup.Start(h.ctx, launch.Name, launch.Apps)
	if err != nil {
		return err
	}
	h.running[launch.Name], *reply = server, server.Target
	reply.Secret = "" // Both ends have it, and it must not cross a network.
	return nil
}

func (h *localHost) Usage(name servers.Name, reply *proc.Usage) (err error) {
	server := h.running[name]
	if server == nil {
		return fmt.Errorf("%s is not running", name)
	}
	if *reply, err = server.Usage(); err != nil {
		return err
	}
	return server.ResetPeak()
}

func (h *localHost) stopServers() {
	for _, server := range h.running {
		server.Stop()
	}
	clear(h.running)
}
