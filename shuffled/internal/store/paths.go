package store

import (
	"errors"
	"os"
	"path"
	"time"

	"golang.org/x/sys/unix"
)

// The calls in this file are for front ends that know which disk holds a file,
// so Path.Disk must be set. None follows a symbolic link.

// String returns the absolute path.
func (p Path) String() string { return path.Join(p.Disk.path, p.Name) }

// Join returns a path beneath p.
func (p Path) Join(name string) Path { return Path{Disk: p.Disk, Name: path.Join(p.Name, name)} }

// DirInfo describes a directory.
type DirInfo struct {
	Owner uint32
	// Modified is when an entry was last added, renamed or removed.
	Modified time.Time
}

// StatDir describes the directory at p.
func (p Path) StatDir() (info DirInfo, err error) {
	err = p.withDir(searchOnly, func(dir *os.File) error {
		var stat unix.Stat_t
		err := unix.Fstat(int(dir.Fd()), &stat)
		info = DirInfo{Owner: stat.Uid, Modified: time.Unix(stat.Mtim.Unix())}
		return err
	})
	return info, err
}

// Open opens the regular file at p for reading.
func (p Path) Open() (*os.File, error) {
	if err := p.Disk.enter(housekeeping); err != nil {
		return nil, err
	}
	defer p.Disk.leave()
	fd, _, err := p.Disk.openFile(p.Name)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), p.String()), nil
}

// List returns the names in the directory at p.
func (p Path) List() (names []string, err error) {
	err = p.withDir(unix.O_RDONLY, func(dir *os.File) (err error) {
		names, err = dir.Readdirnames(0)
		return err
	})
	return names, err
}

// RemoveIfEmpty deletes the directory at p, unless it holds anything or is the disk's own.
func (p Path) RemoveIfEmpty() error {
	if p.Name == "." {
		return nil
	}
	if err := p.unlink(unix.AT_REMOVEDIR); !isAbsent(err) && !errors.Is(err, unix.ENOTEMPTY) {
		return err
	}
	return nil
}

// Unlink deletes a file that was never served.
func (p Path) Unlink() error { return p.unlink(0) }

// Unlink deletes files, and returns how many there were to delete. It carries
// on past a failure, and returns the first.
func (s *Store) Unlink(files []Path) (deleted int, failure error) {
	gone := map[Path]bool{}
	for _, file := range files {
		if err := file.unlink(0); err == nil {
			gone[file] = true
		} else if failure == nil && !isAbsent(err) {
			failure = err
		}
	}
	if len(gone) > 0 {
		s.forget(func(f *File) bool { return gone[Path{Disk: f.disk, Name: f.name}] })
	}
	return len(gone), failure
}

func (p Path) unlink(flags int) error {
	return p.inParent("delete", func(dir int, name string) error { return unix.Unlinkat(dir, name, flags) })
}

// withDir calls use with the open directory, within a turn on its disk.
func (p Path) withDir(flags int, use func(dir *os.File) error) error {
	if err := p.Disk.enter(housekeeping); err != nil {
		return err
	}
	defer p.Disk.leave()
	fd, err := p.Disk.open(p.Name, flags|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	dir := os.NewFile(uintptr(fd), p.String())
	defer dir.Close()
	return use(dir)
}

// MayPass reports whether a failure tells of the state of the machine rather
// than of a file, so that a later try may succeed.
func MayPass(err error) bool {
	for _, passing := range []error{
		errDiskHung, errIsolated, ErrReplaced,
		unix.EMFILE, unix.ENFILE, unix.ENOMEM, unix.EAGAIN, unix.EINTR, unix.EIO, unix.ETIMEDOUT, unix.ESTALE,
	} {
		if errors.Is(err, passing) {
			return true
		}
	}
	return false
}
