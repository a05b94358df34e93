package fetcher

import (
	"runtime"
	"testing"
)

func TestInputsThatWillFitAreNotSpilled(t *testing.T) {
	const tasks = 40
	for _, c := range []struct {
		percentOfArena int
		spills         bool
	}{{85, false}, {120, true}} {
		withRig(t, tasks, func(t *testing.T, r *rig) {
			r.poolConfig.Memory, r.poolConfig.Transfers, r.config.MapsPerRequest = 4*mib, 1, 1
			memory, err := newMemory(r.poolConfig.Memory, 1)
			must(t, err)
			p := r.host("a:1")
			r.gotAll(r.fetchAll(r.serve(0, tasks, memory.arena.Size()*c.percentOfArena/100/tasks, p)...))
			equal(t, "spilled", r.Progress().Merges > 0, c.spills)
		})
	}
}

func TestRecordsAreFetchedAndMergedWithoutAllocating(t *testing.T) {
	withRig(t, 20, func(t *testing.T, r *rig) {
		r.poolConfig.Memory = 8 * mib
		r.start(r.serve(0, 20, 512*kib, r.host("a:1"))...)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		records := uint64(0)
		for _, err := range r.Merged(t.Context()) {
			must(t, err)
			records++
		}
		runtime.ReadMemStats(&after)
		// What is left is for each input, request and file.
		if allocations := after.Mallocs - before.Mallocs; allocations > records/20 || r.Progress().Merges == 0 {
			t.Errorf("%d allocations for %d records, in %d merges", allocations, records, r.Progress().Merges)
		}
	})
}
