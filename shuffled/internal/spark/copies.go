package spark

import (
	"encoding/json"
	"strings"

	"github.com/shuffle/shuffle/shuffled/internal/spark/executors"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

const copyPrefix = "spark/"

// copyName returns the name among copies of the map output that a file is the index or the data of, or else "".
func copyName(e *executors.Executor, file string) string {
	stem, suffix, _ := strings.Cut(file, ".")
	if suffix != "index" && suffix != "data" {
		return ""
	}
	return copyPrefix + e.Executor + "/" + stem
}

// Originals shows Spark's executors and map outputs to what keeps copies of them.
// Of its settings it uses Executors, Apps and CheckOwner.
type Originals Config

// Registrations returns those of an application's executors, by id.
func (o *Originals) Registrations(app string) map[string][]byte {
	registrations := map[string][]byte{}
	for _, e := range o.Executors.Of(app) {
		registrations[e.Executor], _ = json.Marshal(e.Registration) // It has only strings and a number.
	}
	return registrations
}

// Restore registers an executor from what [Originals.Registrations] returned.
func (o *Originals) Restore(encoded []byte) error {
	var registration executors.Registration
	if err := json.Unmarshal(encoded, &registration); err != nil {
		return err
	}
	return o.Executors.Register(registration)
}

// Outputs lists the names of an application's map outputs.
func (o *Originals) Outputs(app string) (names []string) {
	for _, e := range o.Executors.Of(app) {
		for _, file := range e.IndexFiles() {
			names = append(names, copyName(e, file))
		}
	}
	return names
}

// Locate returns where the output of that name would be.
func (o *Originals) Locate(app, name string) (store.Spec, error) {
	id, stem, _ := strings.Cut(strings.TrimPrefix(name, copyPrefix), "/")
	for _, e := range o.Executors.Of(app) {
		if e.Executor == id {
			return (*Config)(o).spec(e, stem+".index", stem+".data", readIndex)
		}
	}
	return store.Spec{}, store.ErrMissing
}
