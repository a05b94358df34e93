package store

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
)

// Disk is one local directory. It bounds the system calls in flight beneath it:
// each holds a thread, and on a hung device none obeys a deadline.
type Disk struct {
	path     string
	maxCalls int32
	health   atomic.Pointer[control.DiskStatus] // nil until the disk is watched
	calls    atomic.Int64                       // see oneEnded
	queue    fairQueue
	// writesHang says that the write probe is overdue.
	writesHang atomic.Bool
	// overtaken counts the searches that have gone on to other disks, and still await this one.
	overtaken atomic.Int32
}

// Path returns the directory's absolute path, with symbolic links resolved.
func (d *Disk) Path() string { return d.path }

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

// makeDir gives up on a disk that hangs.
func makeDir(path string) (string, error) {
	const patience = 10 * time.Second
	var resolved string
	result := make(chan error, 1)
	go func() {
		err := os.MkdirAll(path, 0o755)
		if err == nil {
			resolved, err = filepath.EvalSymlinks(path)
		}
		result <- err
	}()
	select {
	case err := <-result:
		return resolved, err
	case <-time.After(patience):
		return "", fmt.Errorf("it has not answered in %v", patience)
	}
}

// within reports whether path is dir or lies beneath it.
func within(path, dir string) bool {
	rest, ok := strings.CutPrefix(path, strings.TrimSuffix(dir, "/"))
	return ok && (rest == "" || rest[0] == '/')
}
