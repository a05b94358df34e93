package producer

import (
	"io"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

// faultyDisk is the real disk, except that it can fail one step, and that it
// knows which writes a loss of power would take back.
type faultyDisk struct {
	// failAt counts steps from 1. With crash, all later steps fail too, as if
	// the process had died.
	failAt int
	crash  bool

	steps          []string
	opened, widest int
	nodes          map[string]*node
}

// A node is a file or directory that was made through a faultyDisk.
type node struct {
	// durableName is the name that its directory last synced, if any.
	durableName string
	durableSize int64
	isFile      bool
}

const errInjected = syscall.ENOSPC

func (d *faultyDisk) step(name string) error {
	d.steps = append(d.steps, name)
	if n := len(d.steps); n == d.failAt || d.crash && n > d.failAt {
		return errInjected
	}
	return nil
}

func (d *faultyDisk) track(path string, n *node) *node {
	if d.nodes == nil {
		d.nodes = map[string]*node{}
	}
	d.nodes[path] = n
	return n
}

func (d *faultyDisk) mkdir(path string) error {
	err := d.step("mkdir")
	if err == nil {
		if err = (osDisk{}).mkdir(path); err == nil {
			d.track(path, &node{})
		}
	}
	return err
}

func (d *faultyDisk) create(path string) (writableFile, error) {
	if err := d.step("create"); err != nil {
		return nil, err
	}
	file := must(osDisk{}.create(path)).(*os.File)
	return d.wrap(file, d.track(path, &node{isFile: true})), nil
}

func (d *faultyDisk) open(path string) (readableFile, error) {
	if err := d.step("open"); err != nil {
		return nil, err
	}
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	return d.wrap(file, nil), nil
}

func (d *faultyDisk) list(dir string) ([]string, error) {
	if err := d.step("list"); err != nil {
		return nil, err
	}
	return osDisk{}.list(dir)
}

func (d *faultyDisk) wrap(file *os.File, written *node) *faultyFile {
	d.opened++
	d.widest = max(d.widest, d.opened)
	return &faultyFile{d, file, written}
}

func (d *faultyDisk) removeAll(path string) error {
	if err := d.step("remove"); err != nil {
		return err
	}
	delete(d.nodes, path)
	return osDisk{}.removeAll(path)
}

func (d *faultyDisk) renameDir(from, to string) error {
	if err := d.step("rename"); err != nil {
		return err
	}
	for path, n := range d.nodes {
		if filepath.Dir(path) == from {
			delete(d.nodes, path)
			d.nodes[filepath.Join(to, filepath.Base(path))] = n
		}
	}
	d.nodes[to] = d.nodes[from]
	delete(d.nodes, from)
	return osDisk{}.renameDir(from, to)
}

func (d *faultyDisk) syncDir(dir string) error {
	if err := d.step("syncdir"); err != nil {
		return err
	}
	for path, n := range d.nodes {
		if filepath.Dir(path) == dir {
			n.durableName = filepath.Base(path)
		}
	}
	return nil
}

// losePower drops unsynced bytes and names. A filesystem may write directories
// out early, so with keepDirs those stay as they are.
func (d *faultyDisk) losePower(t *testing.T, keepDirs bool) {
	for path, n := range d.nodes {
		if _, err := os.Stat(path); err != nil {
			continue
		}
		if n.durableName != filepath.Base(path) && (n.isFile || !keepDirs) {
			check(t, os.RemoveAll(path))
		} else if n.isFile {
			check(t, os.Truncate(path, n.durableSize))
		}
	}
}

type faultyFile struct {
	disk    *faultyDisk
	file    *os.File
	written *node // nil if the file is being read
}

func (f *faultyFile) Read(p []byte) (int, error) {
	// Reads are many and alike, so only those at a file's start are steps.
	if must(f.file.Seek(0, io.SeekCurrent)) < 1000 {
		if err := f.disk.step("read"); err != nil {
			return 0, err
		}
	}
	return f.file.Read(p)
}

func (f *faultyFile) ReadAt(p []byte, offset int64) (int, error) {
	if offset < 1000 {
		if err := f.disk.step("read"); err != nil {
			return 0, err
		}
	}
	return f.file.ReadAt(p, offset)
}

func (f *faultyFile) Write(p []byte) (int, error) {
	if err := f.disk.step("write"); err != nil {
		return must(f.file.Write(p[:len(p)/2])), err
	}
	return f.file.Write(p)
}

func (f *faultyFile) Sync() error {
	err := f.disk.step("sync")
	if err == nil {
		f.written.durableSize = must(f.file.Stat()).Size()
	}
	return err
}

func (f *faultyFile) Close() error {
	f.disk.opened--
	if err := f.file.Close(); err != nil || f.written == nil {
		return err
	}
	return f.disk.step("close")
}
