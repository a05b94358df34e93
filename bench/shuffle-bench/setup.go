package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/shuffle/shuffle/bench/internal/servers"
)

// machineFlags are for every command that starts servers.
type machineFlags struct {
	Dir      string `type:"existingdir" placeholder:"DIR" help:"Where to write up to 12 GiB of files, which are removed at the end. Choose a disk, not a tmpfs (default: the temporary directory)."`
	Shuffled string `type:"existingfile" placeholder:"FILE" help:"The daemon to measure (default: the one beside this program)."`
}

type peerFlags struct {
	Peers  string `type:"existingdir" placeholder:"DIR" help:"Add the stock servers and nginx. DIR is bench/peers, after mvn package."`
	TezJar string `type:"existingfile" placeholder:"FILE" help:"With --peers, add Tez's handler from this tez-aux-services jar."`
}

func (p peerFlags) check() error {
	if p.Peers == "" && p.TezJar != "" {
		return errors.New("--tez-jar needs --peers")
	}
	if _, err := os.Stat(filepath.Join(p.Peers, "hadoop", "target", "lib")); p.Peers != "" && err != nil {
		return fmt.Errorf("--peers: run mvn package in bench/peers first: %w", err)
	}
	return nil
}

// withSetup calls run with a new directory and secret, and removes the directory afterwards.
func (m machineFlags) withSetup(peers peerFlags, run func(context.Context, servers.Setup) error) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	setup := servers.Setup{Host: "127.0.0.1", Secret: rand.Text(), Self: self, Shuffled: m.Shuffled, Peers: peers.Peers, TezJar: peers.TezJar}
	if setup.Shuffled == "" {
		setup.Shuffled = filepath.Join(filepath.Dir(self), "shuffled")
		if _, err := os.Stat(setup.Shuffled); err != nil {
			return fmt.Errorf("run make build, or name the daemon with --shuffled: %w", err)
		}
	}
	ctx := interruptible()
	if setup.Dir, err = os.MkdirTemp(m.Dir, "shuffle-bench"); err != nil {
		return err
	}
	err = run(ctx, setup)
	if err != nil && ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	return errors.Join(err, os.RemoveAll(setup.Dir))
}
