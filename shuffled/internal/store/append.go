package store

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"

	"golang.org/x/sys/unix"
)

// The calls in this file grow a file a piece at a time. Like those in paths.go they
// need Path.Disk, and follow no symbolic link. None keeps a descriptor, so any
// number of files can be growing.

// Untried reports whether a call failed for want of a turn on its disk, and so changed nothing.
func Untried(err error) bool { return errors.Is(err, errIsolated) || errors.Is(err, errDiskHung) }

// MakeDirs creates the directory at p, and those above it. One that is shared with
// a group passes that on, so that an engine can still write beside what we do.
func (p Path) MakeDirs() error {
	if _, err := p.StatDir(); !isAbsent(err) || p.Name == "." {
		return err
	}
	if err := p.parent().MakeDirs(); err != nil {
		return err
	}
	return p.inParent("mkdir", func(dir int, name string) error {
		const shared = unix.S_ISGID | unix.S_IWGRP
		var parent unix.Stat_t
		switch err := unix.Mkdirat(dir, name, 0o755); {
		case err == unix.EEXIST:
			return nil
		case err != nil || unix.Fstat(dir, &parent) != nil || parent.Mode&shared != shared:
			return err
		}
		made, err := unix.Openat(dir, name, unix.O_RDONLY|unix.O_DIRECTORY|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
		if err != nil {
			return err
		}
		return cmp.Or(unix.Fchmod(made, 0o770|unix.S_ISGID), unix.Close(made))
	})
}

// CreateEmpty makes a file that only the daemon's user can read, where there is none.
func (p Path) CreateEmpty() error {
	return p.inParent("create", func(dir int, name string) error {
		fd, err := unix.Openat(dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL|unix.O_CLOEXEC, 0o600)
		if err != nil {
			return err
		}
		return unix.Close(fd)
	})
}

// Append writes pieces at the end of a file, in one of the application's turns on the disk.
// It uses up the slice. After an error, an unknown part of them is in the file.
func (p Path) Append(app string, pieces [][]byte) error {
	if err := p.Disk.enter(app); err != nil {
		return err
	}
	defer p.Disk.leave()
	fd, err := p.Disk.open(p.Name, unix.O_WRONLY|unix.O_APPEND|unix.O_NONBLOCK|unix.O_NOCTTY)
	if err != nil {
		return err
	}
	if err := cmp.Or(writeAll(fd, pieces), unix.Close(fd)); err != nil {
		return &fs.PathError{Op: "write", Path: p.String(), Err: err}
	}
	return nil
}

func writeAll(fd int, pieces [][]byte) error {
	const mostPieces = 1024 // IOV_MAX
	for len(pieces) > 0 {
		n, err := unix.Writev(fd, pieces[:min(len(pieces), mostPieces)])
		if err == unix.EINTR {
			continue
		} else if err != nil {
			return err
		}
		for ; len(pieces) > 0 && n >= len(pieces[0]); pieces = pieces[1:] {
			n -= len(pieces[0])
		}
		if n > 0 {
			pieces[0] = pieces[0][n:]
		}
	}
	return nil
}

// Publish gives a file another name in its directory, if it has the size that it
// should. It replaces nothing.
func (p Path) Publish(newName string, size int64) error {
	return p.inParent("publish", func(dir int, name string) error {
		var stat unix.Stat_t
		if err := unix.Fstatat(dir, name, &stat, unix.AT_SYMLINK_NOFOLLOW); err != nil {
			return err
		}
		if stat.Size != size {
			return fmt.Errorf("it has %d bytes, and %d were written", stat.Size, size)
		}
		if err := unix.Linkat(dir, name, dir, newName, 0); err != nil {
			return err
		}
		return unix.Unlinkat(dir, name, 0)
	})
}

// FileSizes returns the size of each regular file in the directory at p, which may be absent.
func (p Path) FileSizes() (map[string]int64, error) {
	sizes := map[string]int64{}
	err := p.withDir(unix.O_RDONLY, func(dir *os.File) error {
		names, err := dir.Readdirnames(0)
		for _, name := range names {
			p.Disk.progress()
			var stat unix.Stat_t
			if unix.Fstatat(int(dir.Fd()), name, &stat, unix.AT_SYMLINK_NOFOLLOW) == nil && stat.Mode&unix.S_IFMT == unix.S_IFREG {
				sizes[name] = stat.Size
			}
		}
		return err
	})
	if isAbsent(err) {
		err = nil
	}
	return sizes, err
}

func (p Path) parent() Path { return Path{Disk: p.Disk, Name: path.Dir(p.Name)} }

func (p Path) inParent(op string, do func(dir int, name string) error) error {
	return p.parent().withDir(searchOnly, func(dir *os.File) error {
		if err := do(int(dir.Fd()), path.Base(p.Name)); err != nil {
			return &fs.PathError{Op: op, Path: p.String(), Err: err}
		}
		return nil
	})
}
