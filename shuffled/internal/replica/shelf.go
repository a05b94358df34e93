package replica

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"slices"
	"time"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/peers"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// Our files are shelfDir/<application>/<random><suffix>, beneath a local directory
// or the annex. That is outside usercache, so YARN's clean-up of a node leaves them.
const (
	shelfDir = "shuffled-copies"

	copySuffix       = ".copy"
	receiptSuffix    = ".receipt"
	unfinishedSuffix = ".unfinished"

	// annexQuota bounds the copies in the annex, but for one that is larger by itself.
	annexQuota = 1 << 30
	// keepForReaders is how long a copy stays that was brought here to be served.
	keepForReaders = 5 * time.Minute
)

var errNoRoom = errors.New("no local directory has room above its reserve")

// pickDisk spreads copies over the disks that can take one of this size.
func (r *Keeper) pickDisk(m *copyfile.Manifest) (*store.Disk, error) {
	roomy := slices.DeleteFunc(slices.Clone(r.cfg.Store.Disks()), func(disk *store.Disk) bool {
		status := disk.Status()
		return status.State != control.DiskOK || status.TotalBytes > 0 && status.FreeBytes-m.Size() < r.cfg.Reserve
	})
	if len(roomy) == 0 {
		return nil, errNoRoom
	}
	return roomy[peers.Score(m.Name, m.App)%uint64(len(roomy))], nil
}

// pickDiskOrAnnex is for a copy that a client is waiting for. One in the annex does not count as a copy.
func (r *Keeper) pickDiskOrAnnex(m *copyfile.Manifest) *store.Disk {
	if disk, err := r.pickDisk(m); err == nil {
		return disk
	}
	return r.makeRoomInAnnex(m)
}

func (r *Keeper) makeRoomInAnnex(m *copyfile.Manifest) *store.Disk {
	annexed := slices.DeleteFunc(r.snapshot(), func(e *entry) bool { return e.data.Disk != r.annex })
	r.mu.Lock()
	slices.SortFunc(annexed, func(a, b *entry) int { return b.keptFor.Compare(a.keptFor) })
	r.mu.Unlock()
	total := m.Size()
	r.discard(slices.DeleteFunc(annexed, func(e *entry) bool {
		total += e.manifest.Size()
		return total <= annexQuota
	})...)
	return r.annex
}

// shelve makes a durable copy of the bytes from source, if they are the manifest's, and puts
// it in the catalog, if prepare agrees. That runs under the keeper's lock. The caller holds the key's.
func (r *Keeper) shelve(disk *store.Disk, m *copyfile.Manifest, source io.Reader, prepare func(*entry) error) (*entry, error) {
	path, err := writeFile(disk, m, copySuffix, func(w io.Writer) error { return m.Verify(keyOf(m).String(), w, source) })
	if err != nil {
		return nil, err
	}
	e := newEntry(m, path)
	if err := r.insert(e, func() error { return prepare(e) }); err != nil {
		r.unlink([]store.Path{path})
		return nil, err
	}
	return e, nil
}

// writeFile makes a file of what fill writes and then the manifest. Without fill it is a receipt, which need not be durable.
func writeFile(disk *store.Disk, m *copyfile.Manifest, suffix string, fill func(io.Writer) error) (store.Path, error) {
	if err := layout.CheckName("application id", m.App); err != nil {
		return store.Path{}, err
	}
	dir, stem := path.Join(shelfDir, m.App), rand.Text()
	unfinished, finished := path.Join(dir, stem+unfinishedSuffix), path.Join(dir, stem+suffix)
	root, err := await(disk, func() (*os.Root, error) { return os.OpenRoot(disk.Path()) })
	if err != nil {
		return store.Path{}, err
	}
	defer root.Close()
	created, err := await(disk, func() (*os.File, error) {
		if err := root.MkdirAll(dir, 0o700); err != nil {
			return nil, err
		}
		return root.OpenFile(unfinished, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	})
	if err != nil {
		return store.Path{}, err
	}
	if fill != nil {
		err = fill(file{disk, created})
	}
	failure := err
	err = disk.Await(func() (err error) {
		if err = failure; err == nil {
			_, err = created.Write(m.Trailer())
		}
		if err == nil && fill != nil {
			err = created.Sync()
		}
		if err = cmp.Or(err, created.Close()); err == nil {
			err = root.Rename(unfinished, finished)
		}
		// Whoever made the directories may not have synced them yet. Syncing one that is clean costs next to nothing.
		for _, name := range []string{dir, shelfDir, "."} {
			if err == nil && fill != nil {
				err = syncDir(root, name)
			}
		}
		if err != nil {
			_, _ = root.Remove(unfinished), root.Remove(finished) // At most one is there, and the next start looks again.
		}
		return err
	})
	return store.Path{Disk: disk, Name: finished}, err
}

func syncDir(root *os.Root, name string) error {
	dir, err := root.Open(name)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}

// list returns the names in a directory, or none if it cannot be read: what is in it is then as good as lost.
func list(dir store.Path) []string {
	names, _ := await(dir.Disk, dir.List)
	return names
}

// shelved lists all our files.
func (r *Keeper) shelved() (files []store.Path) {
	for _, disk := range append([]*store.Disk{r.annex}, r.cfg.Store.Disks()...) {
		shelf := store.Path{Disk: disk, Name: shelfDir}
		for _, app := range list(shelf) {
			names := list(shelf.Join(app))
			for _, name := range names {
				files = append(files, shelf.Join(app).Join(name))
			}
			if len(names) == 0 && !r.inUse(app) {
				_ = shelf.Join(app).RemoveIfEmpty() // The next scan tries again.
			}
		}
	}
	return files
}

// loadShelves takes over what an earlier process left.
func (r *Keeper) loadShelves() {
	began := time.Now()
	for _, found := range r.shelved() {
		switch path.Ext(found.Name) {
		case copySuffix:
			r.adopt(found)
		case receiptSuffix:
			r.adoptReceipt(found)
		case unfinishedSuffix:
			if time.Since(began) < maxStartup { // After that it may be this process's.
				r.unlink([]store.Path{found})
			}
		}
	}
}

// auditShelves brings the catalog's copies in line with the disks, which may have been wiped, or have failed or recovered.
func (r *Keeper) auditShelves(known []*entry) {
	unseen := map[store.Path]*entry{}
	for _, e := range known {
		if !e.original {
			unseen[e.data] = e
		}
	}
	for _, found := range r.shelved() {
		if unseen[found] == nil && path.Ext(found.Name) == copySuffix {
			r.adopt(found)
		}
		delete(unseen, found)
	}
	for _, e := range unseen {
		r.lose(e)
	}
}

// readManifest returns nil for a file that cannot be used. It deletes one that is
// damaged, and leaves one of another version untouched.
func (r *Keeper) readManifest(at store.Path) *copyfile.Manifest {
	r.mu.Lock()
	foreign := r.foreign[at]
	r.mu.Unlock()
	if foreign {
		return nil
	}
	m, err := readManifest(at)
	switch {
	case err == nil:
		return m
	case errors.Is(err, format.ErrCorrupt):
		r.unlink([]store.Path{at})
	case errors.Is(err, copyfile.ErrVersion):
		r.mu.Lock()
		r.foreign[at] = true
		r.mu.Unlock()
	case errors.Is(err, fs.ErrNotExist), store.MayPass(err):
		return nil
	}
	r.report("a stored copy cannot be used", kindState, key{}, err)
	return nil
}

func readManifest(at store.Path) (*copyfile.Manifest, error) {
	f, err := openFile(at)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	m, before, err := copyfile.Read(at.String(), f, info.Size())
	if err == nil && path.Ext(at.Name) == copySuffix && before != m.Size() {
		err = fmt.Errorf("%s: %w: it has %d bytes before its manifest, not %d", at, format.ErrCorrupt, before, m.Size())
	}
	return m, err
}

// adopt catalogs a copy that was found on a disk, or deletes it if it is of no use.
func (r *Keeper) adopt(found store.Path) {
	m := r.readManifest(found)
	if m == nil {
		return
	}
	defer r.locks.lock(keyOf(m))()
	old := r.entry(keyOf(m))
	if old != nil && old.data == found {
		return // It has arrived since the catalog was last looked at.
	}
	e := newEntry(m, found)
	e.inherited = true
	if old != nil && (old.original || !m.Supersedes(old.manifest)) || r.ledger.Lapsed(m.App) || r.insert(e, nil) != nil {
		r.unlink([]store.Path{found})
	}
}
