package supervise

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"time"
)

// OnRemoval creates a private directory if need be, and calls removed if it is
// removed or replaced before ctx ends. A directory that cannot be used is not
// watched: the daemon will say what is wrong with it.
func OnRemoval(ctx context.Context, path string, removed func()) {
	if os.MkdirAll(path, 0o700) != nil {
		return
	}
	dir, err := os.Open(path) // While it is open, no new directory can have its identity.
	if err != nil {
		return
	}
	go func() {
		defer dir.Close()
		for ticks := time.Tick(time.Second); !isGone(dir); {
			select {
			case <-ctx.Done():
				return
			case <-ticks:
			}
		}
		removed()
	}()
}

// isGone does not count other errors: a disk's passing trouble is no reason to stop serving.
func isGone(dir *os.File) bool {
	current, err := os.Stat(dir.Name())
	if err != nil {
		return errors.Is(err, fs.ErrNotExist)
	}
	original, err := dir.Stat()
	return err == nil && !os.SameFile(original, current)
}
