package store

import (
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
	var failures []error
	for _, disk := range s.disks {
		if err := disk.Await(func() error { return disk.remove(dir, match) }); err != nil && !isAbsent(err) {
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

func (d *Disk) remove(dir string, match func(string) bool) error {
	if err := d.enter(housekeeping); err != nil {
		return err
	}
	defer d.leave()
	fd, err := d.open(dir, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	return d.removeEntries(fd, match, 0)
}

// removeEntries closes fd. It carries on past a failure, and returns the first.
func (d *Disk) removeEntries(fd int, match func(string) bool, depth int) error {
	dir := os.NewFile(uintptr(fd), ".")
	defer dir.Close()
	names, failure := dir.Readdirnames(0)
	for _, name := range names {
		if !match(name) {
			continue
		}
		d.progress()
		if err := d.removeTree(fd, name, depth); err != nil && !errors.Is(err, unix.ENOENT) && failure == nil {
			failure = fmt.Errorf("%s: %w", name, err)
		}
	}
	return failure
}

func (d *Disk) removeTree(parent int, name string, depth int) error {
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
	if err := d.removeEntries(fd, func(string) bool { return true }, depth+1); err != nil {
		return err
	}
	return unix.Unlinkat(parent, name, unix.AT_REMOVEDIR)
}
