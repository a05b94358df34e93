// Package supervise lets listening sockets outlive the daemon. A parent holds
// them and runs the daemon as its child, so that while the daemon restarts its
// clients wait in the backlog instead of being refused.
package supervise

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

const (
	// The pause before a restart doubles from the first to the last of these.
	firstPause = 50 * time.Millisecond
	lastPause  = 5 * time.Second
	// stableAfter is how long a child must run for the pause to start afresh.
	stableAfter = 10 * time.Second
)

// Config says what to run.
type Config struct {
	// Path is looked at afresh for each start, so that an upgrade takes effect.
	Path      string
	Args      []string
	Listeners map[string]net.Listener
	// Restart asks for the child to be stopped gracefully and started again.
	Restart <-chan os.Signal
	// KillAfter is how long a child may take to stop.
	KillAfter time.Duration
	Notifier  Notifier
	Logger    *slog.Logger
}

// Run keeps a child running until ctx ends, then stops it. It returns at once
// if the first child fails before it serves, as the configuration is then at fault.
func Run(ctx context.Context, cfg Config) error {
	sockets, err := shareSockets(cfg.Listeners)
	if err != nil {
		return err
	}
	var pause time.Duration
	for first := true; ; first = false {
		started := time.Now()
		result := runChild(ctx, cfg, sockets)
		switch {
		case ctx.Err() != nil && (!result.served || !result.stopped):
			return nil
		case ctx.Err() != nil:
			return result.err
		case result.stopped:
			cfg.Logger.Info("restarting the daemon as asked")
			pause = 0
			continue
		case first && !result.served:
			return fmt.Errorf("the daemon did not start: %w", result.err)
		}
		pause = nextPause(pause, time.Since(started))
		cfg.Logger.Warn("the daemon ended, and will be restarted", "cause", result.err, "pause", pause)
		select {
		case <-time.After(pause):
		case <-cfg.Restart:
		case <-ctx.Done():
			return nil
		}
	}
}

func nextPause(last, ran time.Duration) time.Duration {
	if ran >= stableAfter {
		return firstPause
	}
	return min(max(2*last, firstPause), lastPause)
}

// shared is the sockets in the form that a child gets them.
type shared struct {
	files []*os.File
	env   []string
}

func shareSockets(listeners map[string]net.Listener) (shared, error) {
	var s shared
	var names []string
	for name, listener := range listeners {
		tcp, ok := listener.(*net.TCPListener)
		if !ok {
			return shared{}, fmt.Errorf("the socket %q is not a TCP socket", name)
		}
		file, err := tcp.File()
		if err != nil {
			return shared{}, err
		}
		tcp.Close() // Otherwise each new connection would wake our poller.
		s.files, names = append(s.files, file), append(names, name)
	}
	s.env = append(os.Environ(),
		envCount+"="+strconv.Itoa(len(names)), envNames+"="+strings.Join(names, ":"), envSupervisor+"="+strconv.Itoa(os.Getpid()))
	return s, nil
}

// outcome is how one child's life went.
type outcome struct {
	served  bool  // it became ready
	stopped bool  // we asked it to end
	err     error // nil only if it was asked to end, and did so cleanly
}

func runChild(ctx context.Context, cfg Config, sockets shared) (result outcome) {
	ours, theirs, err := newLifeline()
	if err != nil {
		return outcome{err: err}
	}
	defer ours.Close()
	childCtx, stop := context.WithCancel(ctx)
	defer stop()
	child := exec.CommandContext(childCtx, cfg.Path, cfg.Args...)
	child.Stdout, child.Stderr, child.Env = os.Stdout, os.Stderr, sockets.env
	child.ExtraFiles = append(slices.Clone(sockets.files), theirs)
	child.Cancel = func() error {
		if ctx.Err() != nil {
			cfg.Notifier.Stopping()
		} else {
			cfg.Notifier.reloading()
		}
		return child.Process.Signal(syscall.SIGTERM)
	}
	child.WaitDelay = cfg.KillAfter
	err = child.Start()
	theirs.Close()
	if err != nil {
		return outcome{err: err}
	}
	exited := make(chan error, 1)
	go func() { exited <- child.Wait() }()
	n, _ := ours.Read(make([]byte, 1)) // It fails when the child exits.
	result.served = n == 1
	var restart <-chan os.Signal
	if result.served {
		restart = cfg.Restart
		cfg.Notifier.Ready()
	}
	select {
	case result.err = <-exited:
	case <-restart:
		stop()
		result.err = <-exited
	}
	result.stopped = childCtx.Err() != nil
	if errors.Is(result.err, context.Canceled) {
		result.err = nil
	} else if result.err == nil && !result.stopped {
		result.err = errors.New("exit status 0")
	}
	return result
}

// newLifeline returns a socket pair, each end of which shows when the other's process has gone.
func newLifeline() (ours, theirs *os.File, err error) {
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	syscall.CloseOnExec(fds[0])
	syscall.CloseOnExec(fds[1])
	return os.NewFile(uintptr(fds[0]), "lifeline"), os.NewFile(uintptr(fds[1]), "lifeline"), nil
}
