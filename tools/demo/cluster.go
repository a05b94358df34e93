package main

import (
	"bytes"
	"context"
	"crypto/rand"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
)

const (
	module     = "github.com/shuffle/shuffle"
	secretFile = "secret"
)

// cluster runs the programs, all in one directory.
type cluster struct {
	dir       string
	out       io.Writer
	daemons   []*exec.Cmd
	addresses []string
}

func localDir(node int) string { return fmt.Sprintf("node%d/data", node) }
func stateDir(node int) string { return fmt.Sprintf("node%d/state", node) }

func (c *cluster) start(ctx context.Context) error {
	build := exec.CommandContext(ctx, "go", "build", "-buildvcs=false", "-o", c.dir, module+"/shuffled", module+"/tools/shufflectl")
	build.Env = append(os.Environ(), "GOTMPDIR="+c.dir)
	if output, err := build.CombinedOutput(); err != nil {
		return fmt.Errorf("go build: %w\n%s", err, output)
	}
	if err := os.WriteFile(filepath.Join(c.dir, secretFile), []byte(rand.Text()), 0o600); err != nil {
		return err
	}
	for node := range nodes {
		if err := c.startDaemon(ctx, node); err != nil {
			return err
		}
		err := c.shufflectl(ctx, node == 0, nil, "app", "add", app, "--user", user, "--secret-file", secretFile, "--state-dir", stateDir(node))
		if err != nil {
			return err
		}
	}
	fmt.Fprintf(c.out, "   They listen on %s.\n", strings.Join(c.addresses, ", "))
	return nil
}

func (c *cluster) startDaemon(ctx context.Context, node int) error {
	log, err := os.CreateTemp(c.dir, "log")
	if err != nil {
		return err
	}
	defer log.Close()
	daemon := c.command(ctx, node == 0, "shuffled", "--dirs", localDir(node), "--state-dir", stateDir(node), "--listen", "127.0.0.1:0")
	daemon.Stderr = log
	if err := daemon.Start(); err != nil {
		return err
	}
	c.daemons = append(c.daemons, daemon)

	const patience, pause = 20 * time.Second, 10 * time.Millisecond
	for start := time.Now(); time.Since(start) < patience && ctx.Err() == nil; time.Sleep(pause) {
		var report bytes.Buffer
		if c.shufflectl(ctx, false, &report, "status", "--state-dir", stateDir(node), "--output", "json") == nil {
			var status control.Status
			err := json.Unmarshal(report.Bytes(), &status)
			c.addresses = append(c.addresses, status.Protocols["hadoop"].Listen)
			return err
		}
	}
	logged, _ := os.ReadFile(log.Name())
	return fmt.Errorf("a daemon did not start: %s", logged)
}

func (c *cluster) stop() error {
	var err error
	for _, daemon := range c.daemons {
		_ = daemon.Process.Signal(syscall.SIGTERM) // If it has gone already, Wait says why.
		if failure := daemon.Wait(); failure != nil {
			err = errors.Join(err, fmt.Errorf("shuffled: %w", failure))
		}
	}
	return err
}

func (c *cluster) command(ctx context.Context, show bool, program string, args ...string) *exec.Cmd {
	if show {
		fmt.Fprintln(c.out, "   $", program, strings.Join(args, " "))
	}
	command := exec.CommandContext(ctx, filepath.Join(c.dir, program), args...)
	command.Dir = c.dir
	// Settings meant for a real daemon could point ours at its ports and files.
	command.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool { return strings.HasPrefix(variable, "SHUFFLED_") })
	command.Env = append(command.Env, "TMPDIR=.")
	return command
}

// commandError is a run of shufflectl that did not succeed.
type commandError struct {
	code   int
	stderr string
}

func (e *commandError) Error() string { return fmt.Sprintf("exit code %d: %s", e.code, e.stderr) }

func (c *cluster) shufflectl(ctx context.Context, show bool, stdout io.Writer, args ...string) error {
	var stderr strings.Builder
	command := c.command(ctx, show, "shufflectl", args...)
	command.Stdout, command.Stderr = stdout, &stderr
	err := command.Run()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return &commandError{exit.ExitCode(), strings.TrimSpace(stderr.String())}
	}
	return err
}
