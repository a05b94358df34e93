package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"sync"
	"time"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/shuffled/internal/peers"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// Load returns an output from the engine's files, or a copy here, or else a copy
// that it brings here from a holder. Failing all, the error is that of the engine's files.
func (r *Keeper) Load(spec store.Spec, read func(store.Spec) (*store.Output, error)) (*store.Output, error) {
	k := key{spec.App, spec.Name}
	e, known := r.entry(k), r.receipt(k)
	var failure error
	if e != nil && !e.original || known != nil && known.manifest.Damaged || r.mayBeCutOff(k) {
		e, failure = r.notice(k, false)
	}
	var partial *store.Output
	if (e == nil || e.original) && !barsOriginal(failure) {
		var whole bool
		partial, whole, failure = readOriginal(k, spec, read)
		if whole && (known == nil || partial.Changed() <= known.manifest.Hashed) || errors.Is(failure, store.ErrWrongOwner) {
			return partial, failure
		}
		// It is not all there, or has been touched since its digests were taken.
		e, err := r.notice(k, false)
		if e != nil && e.original {
			return read(spec)
		} else if barsOriginal(err) {
			partial, failure = nil, err
		}
	}
	const maxTries = 3 // A copy here may turn out to be damaged or outdated, or be dropped just now.
	for range maxTries {
		if e = r.restore(k); e == nil {
			break
		} else if e.original {
			return read(spec)
		}
		if r.superseded(e) {
			r.discard(e)
			continue
		} else if r.hasLaterRemains(e.manifest) {
			break
		}
		output, err := r.readCopy(e, spec, read)
		if err == nil {
			return output, nil
		}
		r.condemn(e, err)
	}
	if partial != nil { // Its other partitions are as good as they would be without copies.
		return partial, nil
	}
	return nil, cmp.Or(failure, fmt.Errorf("%s: %w", k, store.ErrMissing))
}

// barsOriginal reports whether an error of [Keeper.notice] means that no part of the engine's files may be served.
func barsOriginal(err error) bool {
	return err == errDeleted || err == errOutdated || errors.Is(err, errDamaged)
}

// superseded reports whether a copy's output is known to have been written again. That may
// have happened while this daemon was away, so it asks about one that repair has not reached.
func (r *Keeper) superseded(e *entry) bool {
	r.mu.Lock()
	rival, unchecked := e.rival, e.inherited && !e.repaired
	r.mu.Unlock()
	return rival != nil || unchecked && slices.ContainsFunc(r.lookUp(r.ctx, e.key, false), func(h holder) bool { return h.manifest.Supersedes(e.manifest) })
}

// readOriginal also reports whether the data file has all that the index promises.
func readOriginal(k key, spec store.Spec, read func(store.Spec) (*store.Output, error)) (output *store.Output, whole bool, err error) {
	var index format.Index
	readIndex := spec.ReadIndex
	spec.ReadIndex = func(name string, file io.ReaderAt, size int64) (found format.Index, err error) {
		index, err = readIndex(name, file, size)
		return index, err
	}
	if output, err = read(spec); err != nil {
		return nil, false, err
	}
	return output, complete(k, index, output.Data().Size()) == nil, nil
}

// readCopy checks the index against its digest, since Spark's has no checksum of its own.
func (r *Keeper) readCopy(e *entry, spec store.Spec, read func(store.Spec) (*store.Output, error)) (*store.Output, error) {
	m := e.manifest
	if err := r.cutOff(m); err != nil {
		return nil, err
	}
	return read(store.Spec{Index: e.data, Data: e.data, App: spec.App, ReadIndex: func(name string, file io.ReaderAt, _ int64) (format.Index, error) {
		section := io.NewSectionReader(file, m.Data.Size, m.Index.Size)
		if digest, err := copyfile.Digest(io.Discard, section, m.Index.Size); err != nil || digest != m.Index.Digest {
			return nil, cmp.Or(err, errDamaged)
		}
		return spec.ReadIndex(name, section, m.Index.Size)
	}})
}

// condemn takes a copy that could not be read out of the catalog, and deletes it if that will not pass.
func (r *Keeper) condemn(e *entry, err error) {
	if !errors.Is(err, format.ErrCorrupt) && !errors.Is(err, io.ErrUnexpectedEOF) {
		r.lose(e)
		return
	}
	r.damaged.Add(1)
	r.report("a copy is damaged, and will be replaced", kindCorrupt, e.key, err)
	r.discard(e)
	r.noteLoss(e.App)
}

// restore returns the entry of an output, which it first brings from a holder if need be, or nil.
func (r *Keeper) restore(k key) *entry {
	defer r.locks.lock(k)()
	if e := r.entry(k); e != nil {
		return e
	}
	for _, everyone := range []bool{false, true} {
		holders, v := r.lookUp(r.ctx, k, everyone), r.view()
		for _, holder := range holders {
			if known := r.receipt(k); known != nil && known.manifest.Supersedes(holder.manifest) {
				continue
			}
			e, err := r.bring(holder, v, r.pickDiskOrAnnex)
			if errors.As(err, new(*fs.PathError)) { // The disk has failed since it was last probed.
				e, err = r.bring(holder, v, r.makeRoomInAnnex)
			}
			if err == nil {
				r.restored.Add(1)
				return e
			}
			r.report("a copy could not be brought here", kindCopy, k, err)
		}
		if len(holders) == 0 { // Everyone has been asked.
			break
		}
	}
	return nil
}

func (r *Keeper) bring(from holder, v view, pick func(*copyfile.Manifest) *store.Disk) (e *entry, err error) {
	err = r.get(r.ctx, from.address, from.manifest, func(m *copyfile.Manifest, source io.Reader) (err error) {
		e, err = r.shelve(pick(m), m, source, func(e *entry) error {
			e.keptFor, e.others[from.address] = time.Now().Add(keepForReaders), v.sight(from.address)
			return nil
		})
		return err
	})
	return e, err
}

type holder struct {
	address  string
	manifest *copyfile.Manifest
}

// lookUp returns the holders of an output's latest generation, this daemon too: its
// origin, and then by rank. It walks the ranking in waves, and unless it is to ask
// everyone, stops after the first wave in which it finds any.
func (r *Keeper) lookUp(ctx context.Context, k key, everyone bool) (found []holder) {
	var waves [3][]string // the likely, the other members that are up, and those that may be back
	for i, m := range peers.Rank(k.String(), r.cfg.Cluster.Members()) {
		switch {
		case m.Address == r.self, m.State == peers.Lost:
		case m.State == peers.Down:
			waves[2] = append(waves[2], m.Address)
		case i < r.firstWave():
			waves[0] = append(waves[0], m.Address)
		default:
			waves[1] = append(waves[1], m.Address)
		}
	}
	if everyone {
		waves[0], waves[1] = append(waves[0], waves[1]...), nil
	}
	if e := r.entry(k); e != nil && r.cutOff(e.manifest) == nil {
		found = append(found, holder{r.self, e.manifest})
	}
	for i, wave := range waves {
		if i > 0 && len(found) > 0 {
			break
		}
		held := make([]holder, len(wave))
		var calls sync.WaitGroup
		for i, peer := range wave {
			calls.Go(func() {
				if reply, err := r.ask(ctx, peer, []question{{key: k}}); err == nil && reply.Held[0] != nil {
					held[i] = holder{peer, reply.Held[0].Manifest}
				}
			})
		}
		calls.Wait()
		found = append(found, slices.DeleteFunc(held, func(h holder) bool { return h.manifest == nil })...)
	}
	all := slices.Clone(found)
	found = slices.DeleteFunc(found, func(h holder) bool {
		return slices.ContainsFunc(all, func(other holder) bool { return other.manifest.Supersedes(h.manifest) })
	})
	if i := slices.IndexFunc(found, func(h holder) bool { return h.address == h.manifest.Origin }); i > 0 {
		found[0], found[i] = found[i], found[0]
	}
	return found
}

// Suspect checks an output against its digests. If it is damaged, a good copy is served from then on.
func (r *Keeper) Suspect(app, name string) {
	k, began := key{app, name}, time.Now()
	defer r.locks.lock(key{app, "suspect/" + name})() // Every reducer may report the same output.
	e := r.held(k)
	r.mu.Lock()
	due := e != nil && e.verified.Before(began)
	r.mu.Unlock()
	if due {
		r.verify(e, io.Discard)
	}
}

// verify reads all of an entry, telling pace of each part, and takes it out of the catalog if it is not sound.
func (r *Keeper) verify(e *entry, pace io.Writer) {
	r.mu.Lock()
	e.verified = time.Now()
	r.mu.Unlock()
	bytes, err := e.open()
	if err == nil {
		err = e.manifest.Verify(e.data.String(), pace, bytes.reader())
		bytes.close()
	}
	switch {
	case err == nil || r.ctx.Err() != nil:
	case e.original: // It may have been written anew, which only a look under its lock can tell.
		_, _ = r.notice(e.key, true)
	default:
		r.condemn(e, err)
	}
}

// concede gives up an original whose copy has other digests, which were taken earlier.
func (r *Keeper) concede(e *entry, earlier *copyfile.Manifest) {
	defer r.locks.lock(e.key)()
	if r.entry(e.key) == e {
		r.writeReceipt(earlier, [2]copyfile.Part{})
		_, _ = r.noticeLocked(e.key, false) // It finds the damage, and reports it.
	}
}

// scrubLoop verifies each entry once an interval, at the pace of copying.
func (r *Keeper) scrubLoop() {
	const looksPerInterval = 10
	pacer := newPacer(r.cfg.Rate, r.cfg.Served)
	for r.sleep(r.cfg.ScrubInterval / looksPerInterval) {
		for _, e := range r.snapshot() {
			r.mu.Lock()
			due := r.entries[e.key] == e && min(time.Since(e.verified), time.Since(time.Unix(0, e.manifest.Hashed))) >= r.cfg.ScrubInterval
			r.mu.Unlock()
			if due && r.ctx.Err() == nil {
				r.verify(e, writerFunc(func(size int64) error { return pacer.wait(r.ctx, size) }))
			}
		}
	}
}
