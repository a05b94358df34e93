package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/shuffle/shuffle/shuffled/internal/peers"
)

const (
	// maxQuestions bounds the outputs in one round of asking.
	maxQuestions = 1024
	// maxRepairs bounds the outputs that are being copied in the background.
	maxRepairs = 4
	// askAgainAfter catches whatever change the heartbeats did not show.
	askAgainAfter = 10 * time.Minute
)

// firstWave is how far down the ranking holders are looked for before all the rest are asked.
func (r *Keeper) firstWave() int { return 2*r.cfg.Copies + 2 }

// census asks the peers which of the entries' outputs they hold: those that are
// known or likely to, or with everyone, all that are up.
func (r *Keeper) census(ctx context.Context, entries []*entry, v view, everyone bool) {
	questions, about := map[string][]question{}, map[string][]*entry{}
	r.mu.Lock()
	for _, e := range entries {
		q := question{key: e.key}
		if e.data.Disk != r.annex {
			q.Ours, q.Leaving = e.holding(), v.draining
		}
		e.asked, e.missed, e.rival = time.Now(), v.absent, nil
		// One that is lost stays known, so that its return is a reason to ask again.
		maps.DeleteFunc(e.others, func(address string, _ sighting) bool { return v.byAddress[address].Address == "" })
		for i, m := range peers.Rank(e.String(), v.members) {
			_, known := e.others[m.Address]
			likely := i < r.firstWave() || known || m.Address == e.manifest.Origin || slices.Contains(e.named, m.Address)
			if m.Address != r.self && m.State == peers.Up && (everyone || likely) {
				questions[m.Address], about[m.Address] = append(questions[m.Address], q), append(about[m.Address], e)
			}
		}
	}
	r.mu.Unlock()
	var calls sync.WaitGroup
	for peer := range questions {
		calls.Go(func() {
			seen := v.sight(peer)
			reply, err := r.ask(ctx, peer, questions[peer])
			r.mu.Lock()
			defer r.mu.Unlock()
			for i, e := range about[peer] {
				if err != nil { // What was known stands, until the heartbeats say otherwise.
					e.missed = append(slices.Clip(e.missed), peer)
				} else if seen.leaving = reply.Draining; !e.others[peer].at.After(seen.at) { // An offer may have overtaken the question.
					e.learn(peer, reply.Held[i], seen)
				}
			}
		})
	}
	calls.Wait()
}

// survey is a census that asks everyone about the entries for which the likely holders are too few.
func (r *Keeper) survey(ctx context.Context, entries []*entry, v view, since time.Time) {
	for batch := range slices.Chunk(entries, maxQuestions) {
		if r.census(ctx, batch, v, false); len(v.members) <= r.firstWave() {
			continue
		}
		r.mu.Lock()
		short := slices.DeleteFunc(slices.Clone(batch), func(e *entry) bool { return r.count(e, v, since) >= v.want })
		r.mu.Unlock()
		r.census(ctx, short, v, true)
	}
}

var errSuperseded = errors.New("another daemon has a later output of that name")

// spread offers an entry's output to peers until enough hold it, or none is left to try, and
// returns why any refused. If since is set, a caller is waiting, and only holders seen since then count.
func (r *Keeper) spread(ctx context.Context, e *entry, since time.Time) (failures error) {
	e.sending.Lock()
	defer e.sending.Unlock()
	for tried := map[string]bool{}; ctx.Err() == nil; {
		v := r.view()
		r.mu.Lock()
		p, current, rival := r.placement(e, v, since), r.entries[e.key] == e, e.rival
		r.mu.Unlock()
		peer, found := p.next(tried, !since.IsZero())
		switch {
		case rival != nil:
			return errSuperseded
		case !found || !current:
			return failures
		}
		tried[peer] = true
		maps.DeleteFunc(p.holds, func(_ string, counts bool) bool { return !counts })
		holders := slices.Collect(maps.Keys(p.holds))
		err := r.offer(ctx, e, peer, v, holders)
		if err == errUnknown && r.ledger.Exchange(ctx, peer) == nil {
			err = r.offer(ctx, e, peer, v, holders)
		}
		if err != nil {
			failures = errors.Join(failures, fmt.Errorf("%s: %w", peer, err))
		}
	}
	return ctx.Err()
}

// unsettled reports whether an entry's holders need looking into. It needs the keeper's lock.
func (r *Keeper) unsettled(e *entry, v view, now time.Time) bool {
	switch {
	case e.busy || now.Before(e.notBefore) && (!v.draining || e.failures > 0):
		return false
	case now.Sub(e.asked) > askAgainAfter, slices.ContainsFunc(e.missed, func(address string) bool { return v.byAddress[address].State == peers.Up }):
		return true
	case e.rival != nil:
		return !e.original || e.rival.SameFiles(e.manifest)
	}
	for address, seen := range e.others {
		if m := v.byAddress[address]; m.State == peers.Up && (m.Epoch != seen.epoch || m.Draining != seen.leaving) {
			return true
		}
	}
	count := r.count(e, v, time.Time{})
	if count == v.want && len(e.named) == 0 && e.data.Disk != r.annex {
		return false
	}
	p := r.placement(e, v, time.Time{})
	_, wanted := p.next(nil, false)
	return wanted && !r.awaitsRestart(e, v) || r.maySpare(e, p, now)
}

// awaitsRestart keeps daemons that restart together from copying everything again, each before the others are back.
func (r *Keeper) awaitsRestart(e *entry, v view) bool {
	return e.inherited && v.anyDown && !v.draining
}

func (r *Keeper) maySpare(e *entry, p placement, now time.Time) bool {
	if e.original || now.Before(e.keptFor) {
		return false
	}
	if e.data.Disk == r.annex {
		return p.count() > 0
	}
	return p.spare(r.self)
}

// repairLoop restores and trims copies whenever the catalog or the cluster changes.
func (r *Keeper) repairLoop() {
	slots := make(chan struct{}, maxRepairs)
	for r.ctx.Err() == nil {
		changed, v, began := r.cfg.Cluster.Changed(), r.view(), time.Now()
		due := r.due(v, began)
		searched := time.Since(began)
		r.survey(r.ctx, due, v, time.Time{})
		for _, e := range due {
			slots <- struct{}{}
			if !r.spawn(func() { r.repair(e, began); <-slots }) {
				return
			}
		}
		const leisure = 10 // Searching a large catalog takes at most a part in this many of the time.
		if !r.sleep(min(leisure*searched, time.Second)) || len(due) == maxQuestions {
			continue
		}
		select {
		case <-changed:
		case <-r.wakeRepair:
		case <-time.After(min(r.cfg.ScanInterval, time.Second)):
		case <-r.ctx.Done():
		}
	}
}

// due marks some unsettled entries as busy and returns them, those with the fewest holders first.
func (r *Keeper) due(v view, now time.Time) (due []*entry) {
	r.mu.Lock()
	defer r.mu.Unlock()
	counts := map[*entry]int{}
	for _, e := range r.entries {
		if r.unsettled(e, v, now) {
			due, counts[e] = append(due, e), r.count(e, v, time.Time{})
		}
	}
	slices.SortFunc(due, func(a, b *entry) int { return cmp.Compare(counts[a], counts[b]) })
	due = due[:min(len(due), maxQuestions)]
	for _, e := range due {
		e.busy = true
	}
	return due
}

// repair acts on a census that began at that time.
func (r *Keeper) repair(e *entry, asked time.Time) {
	r.outdateEarlier(e)
	v := r.view()
	r.mu.Lock()
	rival, spare := e.rival, !v.draining && r.maySpare(e, r.placement(e, v, asked), time.Now())
	if spare = spare && r.entries[e.key] == e; spare {
		delete(r.entries, e.key) // Under the same lock, or a peer could be told in between that we hold it.
	}
	r.mu.Unlock()
	var err error
	switch {
	case spare:
		r.unlinkCopies(e)
	case rival != nil && e.original && rival.SameFiles(e.manifest):
		r.concede(e, rival)
	case rival != nil && !e.original:
		r.discard(e)
	case rival == nil && !r.awaitsRestart(e, v):
		if err = r.spread(r.ctx, e, time.Time{}); err != nil && r.entry(e.key) == e {
			r.report("an output was not copied", kindCopy, e.key, err)
		}
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if e.failures++; err == nil {
		e.failures = 0
	}
	const shortest, longest = 100 * time.Millisecond, 30 * time.Second
	e.busy, e.repaired, e.notBefore = false, true, time.Now().Add(min(shortest<<min(e.failures, 16), longest))
}
