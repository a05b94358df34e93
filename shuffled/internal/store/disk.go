package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"
)

// maxDiskWait is how long a call queues for a disk before the disk is taken to
// be hung. It is just under the time that stock clients wait for a reply.
const maxDiskWait = 170 * time.Second

var errDiskHung = errors.New("earlier calls to this disk have not returned")

// Disk is one local directory. It bounds the system calls in flight beneath it:
// each holds a thread, and on a hung device none obeys a deadline.
type Disk struct {
	path     string
	maxCalls int32
	calls    atomic.Int32  // in flight, and waiting
	turns    chan struct{} // hands a finished call's place to a waiter
}

// Path returns the directory's absolute path, with symbolic links resolved.
func (d *Disk) Path() string { return d.path }

// enter waits for a turn, which leave gives back. It takes no lock unless the disk is saturated.
func (d *Disk) enter() error {
	if d.calls.Add(1) <= d.maxCalls {
		return nil
	}
	timeout := time.NewTimer(maxDiskWait)
	defer timeout.Stop()
	select {
	case <-d.turns:
		return nil
	case <-timeout.C:
	}
	for {
		calls := d.calls.Load()
		if calls <= d.maxCalls { // A call that just left has already counted on us.
			<-d.turns
			return nil
		}
		if d.calls.CompareAndSwap(calls, calls-1) {
			return fmt.Errorf("%s: %w", d.path, errDiskHung)
		}
	}
}

func (d *Disk) leave() {
	if d.calls.Add(-1) >= d.maxCalls {
		d.turns <- struct{}{}
	}
}

// prepareDirs creates the local directories and resolves their paths. One that
// cannot be used goes to warn, as a dead disk must not keep the others from serving.
func prepareDirs(dirs []string, warn func(error)) ([]string, error) {
	if len(dirs) == 0 {
		return nil, errors.New("no local directories were given")
	}
	var paths []string
	var failures []error
	for _, dir := range dirs {
		if dir == "" {
			return nil, errors.New("the name of a local directory is empty")
		}
		path, err := filepath.Abs(dir)
		if err != nil {
			return nil, err
		}
		if resolved, err := makeDir(path); err != nil {
			failures = append(failures, fmt.Errorf("local directory %s: %w", dir, err))
		} else {
			path = resolved
		}
		for _, other := range paths {
			if within(path, other) || within(other, path) {
				return nil, fmt.Errorf("the local directories %s and %s overlap", other, path)
			}
		}
		paths = append(paths, path)
	}
	if len(failures) == len(dirs) {
		return nil, failures[0]
	}
	for _, err := range failures {
		warn(err)
	}
	return paths, nil
}

func makeDir(path string) (resolved string, err error) {
	if err := os.MkdirAll(path, 0o755); err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

// within reports whether path is dir or lies beneath it.
func within(path, dir string) bool {
	rest, ok := strings.CutPrefix(path, strings.TrimSuffix(dir, "/"))
	return ok && (rest == "" || rest[0] == '/')
}
