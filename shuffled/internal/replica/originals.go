package replica

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

var errDamaged = fmt.Errorf("%w: it no longer has the digest that it had when it was written", format.ErrCorrupt)

// receipt is what an original was when it was first seen. It is stored in the
// annex, so that damage is not taken for a new output after a restart. It never changes.
type receipt struct {
	manifest *copyfile.Manifest
	path     store.Path // without a disk if it could not be stored
	// judged is the state of the files for which the manifest's Damaged was decided.
	judged [2]copyfile.Part
}

func stateOf(m *copyfile.Manifest) [2]copyfile.Part {
	return [2]copyfile.Part{{Size: m.Data.Size, Modified: m.Data.Modified}, {Size: m.Index.Size, Modified: m.Index.Modified}}
}

func (r *Keeper) receipt(k key) *receipt {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.receipts[k]
}

func (r *Keeper) setReceipt(next *receipt) {
	k := keyOf(next.manifest)
	r.mu.Lock()
	old := r.receipts[k]
	r.receipts[k] = next
	r.use(k.App).holds = true
	r.mu.Unlock()
	if old != nil && old.path.Disk != nil {
		r.unlink([]store.Path{old.path})
	}
}

func (r *Keeper) writeReceipt(m *copyfile.Manifest, judged [2]copyfile.Part) {
	at, err := writeFile(r.annex, m, receiptSuffix, nil)
	if err != nil {
		at = store.Path{}
		r.report("an output's digest was not stored", kindState, keyOf(m), err)
	}
	r.setReceipt(&receipt{manifest: m, path: at, judged: judged})
}

func (r *Keeper) adoptReceipt(found store.Path) {
	if m := r.readManifest(found); m != nil {
		next := &receipt{manifest: m, path: found}
		if !m.Damaged {
			next.judged = stateOf(m)
		}
		r.setReceipt(next)
	}
}

func (r *Keeper) dropReceipts(match func(*copyfile.Manifest) bool) {
	var files []store.Path
	r.mu.Lock()
	for k, old := range r.receipts {
		if match(old.manifest) {
			if delete(r.receipts, k); old.path.Disk != nil {
				files = append(files, old.path)
			}
		}
	}
	r.mu.Unlock()
	r.unlink(files)
}

// specOf returns where an output in Hadoop's or Tez's layout would be.
func specOf(app *apps.App, name string, checkOwner bool) (store.Spec, error) {
	dir := app.Dir + "/" + name + "/"
	spec := store.Spec{Index: store.Path{Name: dir + layout.IndexFile}, Data: store.Path{Name: dir + layout.DataFile}, ReadIndex: format.ReadIndex, App: app.ID}
	if !checkOwner {
		return spec, nil
	}
	uid, err := app.UID()
	spec.Owner = &uid
	return spec, err
}

// locate also returns the user in whose directory it looks, if that depends on one.
func (r *Keeper) locate(k key) (spec store.Spec, user string, err error) {
	if k.isSpark() {
		spec, err = r.cfg.Spark.Locate(k.App, k.Name)
		return spec, "", err
	}
	if app := r.cfg.Apps.Get([]byte(k.App)); app != nil && !k.isNote() {
		spec, err = specOf(app, k.Name, r.cfg.CheckOwner)
		return spec, app.User, err
	}
	return spec, "", store.ErrMissing
}

// foundFile is one of an original's files, open.
type foundFile struct {
	file
	path store.Path
	stat unix.Stat_t
}

func (f *foundFile) part() copyfile.Part {
	return copyfile.Part{Size: f.stat.Size, Modified: f.stat.Mtim.Nano()}
}

// findFile looks on the disks in order, unless the path names its own.
func findFile(disks []*store.Disk, at store.Path, owner *uint32) (*foundFile, error) {
	if at.Disk != nil {
		disks = []*store.Disk{at.Disk}
	}
	var failure error
	for _, disk := range disks {
		found := &foundFile{path: store.Path{Disk: disk, Name: at.Name}}
		var err error
		if found.file, err = openFile(found.path); err != nil {
			if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, unix.ENOTDIR) {
				failure = cmp.Or(failure, err)
			}
			continue
		}
		// A copy is served without this check, so it must not be made of a file that would fail it.
		if err = unix.Fstat(int(found.Fd()), &found.stat); err == nil && owner != nil && found.stat.Uid != *owner {
			err = fmt.Errorf("%s: %w", found.path, store.ErrWrongOwner)
		}
		if err != nil {
			found.Close()
			return nil, err
		}
		return found, nil
	}
	return nil, cmp.Or(failure, fmt.Errorf("%s: %w", at.Name, store.ErrMissing))
}

// original is an engine's output that is complete, open.
type original struct {
	data, index *foundFile
	user        string
}

func (o original) close() {
	o.index.Close()
	o.data.Close()
}

func (r *Keeper) openOriginal(k key) (o original, err error) {
	var spec store.Spec
	if spec, o.user, err = r.locate(k); err != nil {
		return o, err
	}
	disks := r.cfg.Store.Disks()
	if o.index, err = findFile(disks, spec.Index, spec.Owner); err != nil {
		return o, err
	}
	index, err := spec.ReadIndex(o.index.path.String(), o.index.file, o.index.stat.Size)
	if err == nil {
		o.data, err = findFile(slices.Insert(slices.Clone(disks), 0, o.index.disk), spec.Data, spec.Owner)
	}
	if errors.Is(err, store.ErrMissing) && k.isSpark() && complete(k, index, 0) == nil {
		empty := *o.index // A map that wrote nothing may have left no data file.
		o.data, empty.stat.Size, err = &empty, 0, nil
	}
	if err != nil {
		o.index.Close()
		return o, err
	}
	if err = complete(k, index, o.data.stat.Size); err != nil {
		o.close()
	}
	return o, err
}

// complete returns an error unless the data file has all that the index promises.
// Hadoop writes the index before it closes the data, and Spark's has no checksum.
func complete(k key, index format.Index, size int64) error {
	if last := len(index) - 1; k.isSpark() && last >= 0 && index[last].Offset+index[last].StoredLength != size {
		return fmt.Errorf("%s: %w: its index does not end where its data does", k, format.ErrCorrupt)
	}
	return index.Within(k.String(), size)
}

// hash fills in a manifest's digests.
func (o original) hash(m *copyfile.Manifest) (err error) {
	m.Hashed = time.Now().UnixNano()
	for part, f := range map[*copyfile.Part]*foundFile{&m.Data: o.data, &m.Index: o.index} {
		if part.Digest, err = copyfile.Digest(io.Discard, io.NewSectionReader(f.file, 0, part.Size), part.Size); err != nil {
			return err
		}
		var after unix.Stat_t
		if err := unix.Fstat(int(f.Fd()), &after); err != nil || after.Mtim != f.stat.Mtim {
			return fmt.Errorf("%s: %w", f.path, cmp.Or(err, store.ErrReplaced))
		}
	}
	return nil
}

// notice brings the catalog in line with the engine's files of an output, and returns what is wrong
// with those. The entry, if any, is then a copy. With rehash it checks the digests
// even of files that seem unchanged.
func (r *Keeper) notice(k key, rehash bool) (*entry, error) {
	defer r.locks.lock(k)()
	return r.noticeLocked(k, rehash)
}

func (r *Keeper) noticeLocked(k key, rehash bool) (*entry, error) {
	e := r.entry(k)
	o, err := r.openOriginal(k)
	var m *copyfile.Manifest
	before := r.receipt(k)
	if err == nil {
		defer o.close()
		m, err = r.judge(k, o, rehash)
	} else if o.data != nil { // It is incomplete, and its first partitions would be served.
		if why := r.cutOff(r.describe(k, o)); why == errDeleted || why == errOutdated {
			err = why
		}
	}
	if err == nil && (e == nil || !e.original || e.manifest.Hashed != m.Hashed || e.data != o.data.path) {
		next := newEntry(m, o.data.path)
		next.original, next.index, next.inherited = true, o.index.path, before != nil
		replaces := func(old *copyfile.Manifest) bool { return rewrites(m, old) && r.cutOff(old) == nil }
		next.rewrites.Store(e != nil && replaces(e.manifest) || before != nil && replaces(before.manifest))
		if err = r.insert(next, nil); err == nil && next.rewrites.Load() {
			r.spawn(func() { r.outdateEarlier(next) })
		}
	}
	switch err {
	case errDeleted:
		r.removeOriginal(k, o)
	case errOutdated:
		r.withdraw(k, o.data.path)
	}
	if e = r.entry(k); err != nil && e != nil && e.original {
		r.lose(e)
		r.cfg.Store.ForgetFile(e.data)
		e = nil
	}
	return e, err
}

// describe returns a manifest without digests, which is dated by the files.
func (r *Keeper) describe(k key, o original) *copyfile.Manifest {
	written := time.Unix(o.index.stat.Ctim.Unix())
	outdated, _ := r.ledger.LastOutdating(k.App, k.Name)
	return &copyfile.Manifest{
		App: k.App, Name: k.Name, User: o.user, Origin: r.self, Data: o.data.part(), Index: o.index.part(),
		Stamp: int64(max(r.ledger.LastDelete(k.App, k.Name).Date(written), outdated.Date(written))),
	}
}

// judge returns an original's manifest, or errDamaged, or why it is cut off.
func (r *Keeper) judge(k key, o original, rehash bool) (*copyfile.Manifest, error) {
	now, known := r.describe(k, o), r.receipt(k)
	if e := r.entry(k); known == nil && e != nil {
		known = &receipt{manifest: e.manifest}
	}
	same := known != nil && known.manifest.User == now.User && known.manifest.SameFiles(now)
	if same {
		now.Stamp = known.manifest.Stamp
	}
	if err := r.cutOff(now); err != nil {
		return nil, err
	}
	if !same && known != nil { // Only now, or files that are cut off would be dated after a copy that is not.
		now.Stamp = max(now.Stamp, known.manifest.Stamp+1)
	}
	if same && !rehash && known.judged == stateOf(now) {
		now = known.manifest
	} else if err := o.hash(now); err != nil {
		return nil, err
	} else if !same {
		r.writeReceipt(now, stateOf(now))
	} else if now = r.passVerdict(known, now); now.Damaged {
		r.cfg.Store.ForgetFile(o.data.path)
	}
	if now.Damaged {
		return nil, fmt.Errorf("%s: %w", o.data.path, errDamaged)
	}
	return now, nil
}

// passVerdict records whether files that were just hashed are what their receipt says.
func (r *Keeper) passVerdict(known *receipt, found *copyfile.Manifest) *copyfile.Manifest {
	verdict := *known.manifest
	if verdict.Damaged = !verdict.SameBytes(found); verdict.Damaged && !known.manifest.Damaged {
		r.damaged.Add(1)
		r.report("an output is damaged, and will be served from a copy", kindCorrupt, keyOf(found), errDamaged)
	}
	if verdict.Damaged != known.manifest.Damaged || known.judged != stateOf(found) {
		r.writeReceipt(&verdict, stateOf(found))
	}
	return &verdict
}

func (r *Keeper) removeOriginal(k key, o original) {
	_, err := r.cfg.Store.Unlink([]store.Path{o.data.path, o.index.path})
	if r.cfg.Store.ForgetFile(o.data.path); err == nil && !k.isSpark() {
		err = store.Path{Disk: o.index.disk, Name: path.Dir(o.index.path.Name)}.RemoveIfEmpty()
	}
	if err != nil {
		r.report("a deleted output's files remain, and are not served", kindState, k, err)
	}
}
