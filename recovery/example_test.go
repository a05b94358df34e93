package recovery_test

import (
	"fmt"
	"log"

	"github.com/shuffle/shuffle/recovery"
)

// A reducer finds a map's output missing, and the map runs again elsewhere.
func ExampleMachine() {
	machine, err := recovery.NewMachine(recovery.Config{Vertices: []recovery.Vertex{
		{Name: "map", Tasks: 1},
		{Name: "reduce", Tasks: 1, Inputs: []int{0}},
	}})
	if err != nil {
		log.Fatal(err)
	}
	mapper, reducer := recovery.Attempt{Vertex: 0, Number: 1}, recovery.Attempt{Vertex: 1, Number: 1}
	for _, report := range []recovery.Report{
		{Node: "a", Slots: 2, Full: true},
		{Node: "b", Slots: 2, Full: true},
		{Node: "a", Slots: 2, Attempts: []recovery.Status{{Attempt: mapper, State: recovery.Finished}}},
		{Node: "a", Slots: 2, FetchFailures: []recovery.FetchFailure{{Consumer: reducer, Producer: mapper, Side: recovery.SideProducer}}},
	} {
		actions, err := machine.Report(report)
		if err != nil {
			log.Fatal(err)
		}
		for _, action := range actions {
			fmt.Printf("%s %v on %s (%s)\n", action.Verb, action.Attempt, action.Node, action.Reason)
		}
	}
	// Output:
	// launch v0-t0-a1 on a ()
	// launch v1-t0-a1 on a ()
	// launch v0-t0-a2 on b (v1-t0-a1 could not fetch v0-t0-a1 (producer failure))
}
