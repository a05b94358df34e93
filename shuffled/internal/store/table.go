package store

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"
)

// ErrReplaced means that a data file is no longer the one that its index describes.
var ErrReplaced = errors.New("the file was replaced")

// pinned is one generation of a file.
type pinned struct {
	disk *Disk
	name string
	app  string
	id   identity
}

// unchanged reports whether the name still leads to that generation. Links may
// be followed here, since all that can pass is the file that we opened without them.
func (p *pinned) unchanged() bool {
	if p.disk.enter(p.app) != nil {
		return false
	}
	defer p.disk.leave()
	var stat unix.Stat_t
	return unix.Lstat(p.disk.join(p.name), &stat) == nil && identify(&stat) == p.id
}

// closed is File.users for a file that has no descriptor.
const closed = -1

// File is one generation of a data file. Holding a File costs no descriptor: the
// table opens and closes that as it sees fit, except between Acquire and Release.
type File struct {
	pinned
	table *table

	users   atomic.Int32 // closed, or the number of calls that are using fd
	fd      int          // written only under the table's lock, while closed
	slot    int          // place in table.open
	used    atomic.Bool  // since the table last looked
	trusted atomic.Int64 // until when, on the store's clock, lookups need no stat
}

// Name returns the file's path.
func (f *File) Name() string { return f.disk.join(f.name) }

// Size returns the file's length in bytes.
func (f *File) Size() int64 { return f.id.size }

// Acquire returns a descriptor for one call that does not wait on the network,
// after which the caller must Release it. Others share it: use explicit offsets.
func (f *File) Acquire() (fd int, err error) {
	if err := f.disk.enter(f.app); err != nil {
		return -1, err
	}
	if f.share() {
		return f.fd, nil
	}
	fd, id, err := f.disk.openFile(f.name)
	if err == nil && id != f.id {
		unix.Close(fd)
		err = fmt.Errorf("%s: %w", f.Name(), ErrReplaced)
	}
	if err != nil {
		f.disk.leave()
		return -1, err
	}
	f.table.insert(f, fd)
	return f.fd, nil
}

// Release ends the use that Acquire began.
func (f *File) Release() {
	f.users.Add(-1)
	f.disk.leave()
}

// Doubt makes the next lookup check the files on disk. Call it when a read fails.
func (f *File) Doubt() { f.trusted.Store(0) }

// share adds a user if the file is open.
func (f *File) share() bool {
	for {
		users := f.users.Load()
		if users == closed {
			return false
		}
		if f.users.CompareAndSwap(users, users+1) {
			if !f.used.Load() {
				f.used.Store(true)
			}
			return true
		}
	}
}

// table bounds the open data files. Using one that is open takes no lock.
//
// A file is in use only during a turn on its disk, and the turns of all disks
// add up to less than the limit, so a full table always has a file to close.
type table struct {
	limit int

	mu   sync.Mutex
	open []*File
	hand int // where eviction looks next
}

// insert makes fd the file's descriptor, unless another caller was first, and adds a user.
func (t *table) insert(f *File, fd int) {
	t.mu.Lock()
	surplus := -1
	if f.share() {
		surplus = fd
	} else {
		if len(t.open) >= t.limit {
			surplus = t.evict()
		}
		f.fd, f.slot = fd, len(t.open)
		t.open = append(t.open, f)
		f.used.Store(true)
		f.users.Store(1)
	}
	t.mu.Unlock()
	if surplus >= 0 {
		unix.Close(surplus) // Not under the lock: the last close of a deleted file frees its blocks.
	}
}

// evict takes out a file by the clock algorithm, and returns its descriptor.
func (t *table) evict() int {
	for looked := 0; ; looked++ {
		t.hand = (t.hand + 1) % len(t.open)
		f := t.open[t.hand]
		spared := f.used.Swap(false) && looked < len(t.open)
		if !spared && t.remove(f) {
			return f.fd
		}
	}
}

// remove takes a file out unless it is in use. The caller closes its descriptor.
func (t *table) remove(f *File) bool {
	if !f.users.CompareAndSwap(0, closed) {
		return false
	}
	last := len(t.open) - 1
	t.open[f.slot] = t.open[last]
	t.open[f.slot].slot = f.slot
	t.open[last] = nil
	t.open = t.open[:last]
	return true
}

// closeIf closes the files that match and are not in use.
func (t *table) closeIf(match func(*File) bool) {
	var fds []int
	t.mu.Lock()
	for i := len(t.open) - 1; i >= 0; i-- {
		if f := t.open[i]; match(f) && t.remove(f) {
			fds = append(fds, f.fd)
		}
	}
	t.mu.Unlock()
	for _, fd := range fds {
		unix.Close(fd)
	}
}

// closeIdle closes the files that nobody has used since the last call.
func (t *table) closeIdle() {
	t.closeIf(func(f *File) bool { return !f.used.Swap(false) })
}

func (t *table) size() int {
	t.mu.Lock()
	defer t.mu.Unlock()
	return len(t.open)
}
