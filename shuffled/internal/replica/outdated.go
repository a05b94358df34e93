package replica

import (
	"fmt"

	"github.com/shuffle/shuffle/shuffled/internal/ledger"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// An output is outdated by a new run of its application (runs.go), or by a later writing
// of its name. Its copies then go. The engine's files stay, but are not served.

var errOutdated = fmt.Errorf("it is from an earlier run of the application, or has been written again, so is %w", store.ErrMissing)

// withdraw has the store forget an outdated original. Every scan finds that again, and forgetting is costly.
func (r *Keeper) withdraw(k key, data store.Path) {
	cutoff, _ := r.ledger.LastOutdating(k.App, k.Name)
	r.mu.Lock()
	withdrawn := r.use(k.App).withdrawn
	due := withdrawn[k.Name] != cutoff.Stamp
	withdrawn[k.Name] = cutoff.Stamp
	r.mu.Unlock()
	if due {
		r.cfg.Store.ForgetFile(data)
	}
}

// noticeCommitted is [Keeper.notice] for an output that the engine vouches for.
// Files from before the current run join it, unless it has an output of that name.
func (r *Keeper) noticeCommitted(k key) (*entry, error) {
	e, err := r.notice(k, false)
	if _, byRun := r.ledger.LastOutdating(k.App, k.Name); e != nil || err != errOutdated || !byRun || len(r.lookUp(r.ctx, k, true)) > 0 {
		return e, err
	}
	defer r.locks.lock(k)()
	o, err := r.openOriginal(k)
	if err != nil {
		return nil, err
	}
	defer o.close()
	m := r.describe(k, o)
	if known := r.receipt(k); known != nil && known.manifest.SameFiles(m) {
		*m = *known.manifest // Its digests still tell damage.
	} else if err := o.hash(m); err != nil {
		return nil, err
	}
	m.Stamp = int64(r.ledger.Now())
	r.writeReceipt(m, stateOf(m))
	return r.noticeLocked(k, false)
}

// rewrites reports whether one manifest is of a later writing than another, with other bytes.
// Notes are left out: an earlier one is better than none, should the later be lost.
func rewrites(later, earlier *copyfile.Manifest) bool {
	return !keyOf(later).isNote() && later.Supersedes(earlier) && !later.SameFiles(earlier)
}

// outdateEarlier returns once every daemon that can be reached knows of it, if an entry has been found to
// replace an earlier writing. The others hear when they are back, even if the entry is lost by then.
// The caller holds no lock.
func (r *Keeper) outdateEarlier(e *entry) {
	if !e.rewrites.Load() {
		return
	}
	e.outdating.Do(func() {
		record := ledger.Record{App: e.App, Stamp: ledger.Stamp(e.manifest.Stamp), Rewritten: e.Name}
		if _, err := r.ledger.Merge(record); err != nil {
			r.report("the replacement of an output was not stored", kindState, e.key, err)
		}
		r.ledger.Spread(r.ctx, record)
	})
}

// hasLaterRemains reports whether the engine has begun to write a copy's output again, or
// has done so and lost a part. If one of its files is still the copy's, the other is only damaged.
func (r *Keeper) hasLaterRemains(m *copyfile.Manifest) (later bool) {
	spec, _, err := r.locate(keyOf(m))
	if err != nil {
		return false
	}
	for at, copied := range map[store.Path]copyfile.Part{spec.Data: m.Data, spec.Index: m.Index} {
		found, err := findFile(r.cfg.Store.Disks(), at, nil)
		if err != nil {
			continue
		}
		found.Close()
		modified := found.part().Modified
		if modified == copied.Modified {
			return false
		}
		later = later || modified > m.Stamp
	}
	return later
}
