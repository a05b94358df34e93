// The race detector makes this ten times slower, and it has one goroutine.

//go:build !race

package recovery

import (
	"flag"
	"testing"
)

var largeSeeds = flag.Int("large-seeds", 1, "how many jobs of 100,000 tasks to simulate")

func TestSimulatedJobOf100000TasksOn1000Nodes(t *testing.T) {
	for seed := range *largeSeeds {
		w := newWorld(t, seed, 1000, 4, []Vertex{
			{Tasks: 80_000}, {Tasks: 15_000, Inputs: []int{0}, Overlap: 0.02}, {Tasks: 5_000, Inputs: []int{1}},
		})
		w.faultyTicks, w.nodeFaults, w.stormEvery = 250, 0.01, 30
		w.run()
		t.Logf("seed %d: %d ticks, %d launches, faults %v", seed, w.now, len(w.launched), w.faults)
		for _, fault := range []string{"crash", "partition", "failure", "hang", "corruption", "fetch failure", "failover"} {
			if w.faults[fault] == 0 {
				t.Errorf("seed %d had no %s", seed, fault)
			}
		}
	}
}
