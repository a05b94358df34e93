package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/shuffle/shuffle/bench/internal/proc"
	"github.com/shuffle/shuffle/bench/recovery/engine"
	"github.com/shuffle/shuffle/shuffled/control"
)

const nodes = 4

// node is the processes of one machine.
type node struct {
	engine.Node
	daemon, candidate, worker *proc.Process
	candidateAddress          string
}

func (n *node) stop() {
	for _, process := range []*proc.Process{n.worker, n.daemon, n.candidate} {
		if process != nil {
			process.Stop()
		}
	}
}

type cluster [nodes]node

func (c *cluster) stop() {
	for index := range c {
		c[index].stop()
	}
}

var (
	servingLine   = regexp.MustCompile(`msg=(serving) `)
	listeningLine = regexp.MustCompile(`listening on (\S+)\n`)
)

// startDaemons binds the ports itself, since each daemon must be told them all.
func (c *cluster) startDaemons(ctx context.Context, shuffled string, job engine.Job, copies bool) error {
	var sockets [nodes]*os.File
	var peers []string
	for index := range c {
		listener, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
		if err != nil {
			return err
		}
		sockets[index], err = listener.File()
		if err = errors.Join(err, listener.Close()); err != nil {
			return err
		}
		defer sockets[index].Close()
		dir := filepath.Join(job.Dir, fmt.Sprint("node", index))
		c[index].Node = engine.Node{Address: listener.Addr().String(), LocalDir: filepath.Join(dir, "local"), StateDir: filepath.Join(dir, "state")}
		peers = append(peers, c[index].Address)
	}
	secretFile := filepath.Join(job.Dir, "peer-secret")
	if err := os.WriteFile(secretFile, []byte(rand.Text()), 0o600); err != nil {
		return err
	}
	for index := range c {
		n := &c[index]
		daemon := exec.Command("sh", "-c", `LISTEN_PID=$$ LISTEN_FDS=1 LISTEN_FDNAMES=hadoop exec "$0" "$@"`,
			shuffled, "--listen", n.Address, "--dirs", n.LocalDir, "--state-dir", n.StateDir, "--disk-reserve=1MiB")
		if copies {
			daemon.Args = append(daemon.Args, "--peers", strings.Join(peers, ","), "--peer-secret-file", secretFile, "--copies=2")
		}
		// Settings meant for a real daemon could point ours at its ports and files.
		daemon.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "SHUFFLED_") })
		daemon.ExtraFiles = sockets[index : index+1]
		var err error
		if n.daemon, err = proc.Start(daemon); err != nil {
			return err
		}
	}
	for index := range c {
		if err := c[index].register(ctx, job); err != nil {
			return err
		}
	}
	return nil
}

// register waits for the daemon and its links to its peers, and tells it of the job.
func (n *node) register(ctx context.Context, job engine.Job) error {
	if _, err := n.daemon.Await(ctx, servingLine); err != nil {
		return err
	}
	daemon := control.New(n.StateDir)
	for ; ; time.Sleep(10 * time.Millisecond) {
		status, err := daemon.Status(ctx)
		if err != nil {
			return n.daemon.Explain(err)
		}
		if status.Cluster == nil || !slices.ContainsFunc(status.Cluster.Peers, func(peer control.PeerStatus) bool { return peer.State != "up" }) {
			return daemon.AddApp(ctx, control.App{ID: engine.App, User: engine.User, Secret: job.Secret})
		}
	}
}

// startCandidates returns their addresses.
func (c *cluster) startCandidates(ctx context.Context, job engine.Job) (addresses []string, err error) {
	for index := range c {
		n, candidate := &c[index], engine.Process{Job: job}
		if n.candidate, err = proc.Start(candidate.Command(ctx)); err != nil {
			return nil, err
		}
		if n.candidateAddress, err = n.candidate.Await(ctx, listeningLine); err != nil {
			return nil, err
		}
		addresses = append(addresses, n.candidateAddress)
	}
	return addresses, nil
}

func (c *cluster) startWorkers(ctx context.Context, job engine.Job, events *os.File) (err error) {
	for index := range c {
		worker := engine.Process{Job: job, Node: c[index].Node}
		command := worker.Command(ctx)
		command.Stdout = events
		if c[index].worker, err = proc.Start(command); err != nil {
			return err
		}
	}
	return nil
}

// explain adds to err what each process last printed.
func (c *cluster) explain(err error) error {
	for _, n := range c {
		for _, process := range []*proc.Process{n.candidate, n.worker, n.daemon} {
			if process != nil {
				err = process.Explain(err)
			}
		}
	}
	return err
}
