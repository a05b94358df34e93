package store

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"

	"golang.org/x/sys/unix"
)

// maxRemoveDepth is far deeper than any engine nests, and bounds the descriptors that a delete holds.
const maxRemoveDepth = 16

// Remove deletes, in every local directory, the entries of dir whose names
// match, with all beneath them. A symbolic link is deleted and never followed.
func (s *Store) Remove(dir string, match func(name string) bool) error {
	return s.RemoveContext(context.Background(), dir, match)
}

// RemoveContext is [Store.Remove], and stops at the next file once ctx has ended.
func (s *Store) RemoveContext(ctx context.Context, dir string, match func(name string) bool) error {
	// A delete that was given up on a hung disk must not wake and take files that were written since.
	ctx, giveUp := context.WithCancel(ctx)
	defer giveUp()
	var failures []error
	for _, disk := range s.disks {
		if err := disk.AwaitWrite(func() error { return disk.remove(ctx, dir, match) }); err != nil && !isAbsent(err) {
			failures = append(failures, fmt.Errorf("deleting in %s: %w", disk.join(dir), err))
		}
	}
	prefix := dir + "/"
	s.forget(func(f *File) bool {
		rest, beneath := strings.CutPrefix(f.name, prefix)
		entry, _, _ := strings.Cut(rest, "/")
		return beneath && match(entry)
	})
	return errors.Join(failures...)
}

func (d *Disk) remove(ctx context.Context, dir string, match func(string) bool) error {
	if err := d.enter(housekeeping); err != nil {
		return err
	}
	defer d.leave()
	fd, err := d.open(dir, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	return d.removeEntries(ctx, fd, match, 0)
}

// removeEntries closes fd. It carries on past a failure, and returns the first.
func (d *Disk) removeEntries(ctx context.Context, fd int, match func(string) bool, depth int) error {
	dir := os.NewFile(uintptr(fd), ".")
	defer dir.Close()
	names, failure := dir.Readdirnames(0)
	for _, name := range names {
		if !match(name) {
			continue
		}
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		d.progress()
		if err := d.removeTree(ctx, fd, name, depth); err != nil && !errors.Is(err, unix.ENOENT) && failure == nil {
			failure = fmt.Errorf("%s: %w", name, err)
		}
	}
	return failure
}

func (d *Disk) removeTree(ctx context.Context, parent int, name string, depth int) error {
	fd, err := unix.Openat(parent, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err == unix.ENOTDIR || err == unix.ELOOP {
		return unix.Unlinkat(parent, name, 0)
	}
	if err != nil {
		return err
	}
	if depth == maxRemoveDepth {
		unix.Close(fd)
		return fmt.Errorf("directories nest more than %d deep", maxRemoveDepth)
	}
	if err := d.removeEntries(ctx, fd, func(string) bool { return true }, depth+1); err != nil {
		return err
	}
	return unix.Unlinkat(parent, name, unix.AT_REMOVEDIR)
}
