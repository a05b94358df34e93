package spark

import (
	"encoding/json"
	"fmt"
	"path"
	"strings"

	"github.com/cespare/xxhash/v2"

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
	return copyDir(e) + stem
}

// copyDir starts the names of an executor's outputs. An application's next attempt uses the same
// ids for executors, shuffles and maps, but Spark gives each executor's directories a random name.
func copyDir(e *executors.Executor) string {
	return fmt.Sprintf("%s%s/%016x/", copyPrefix, e.Executor, xxhash.Sum64String(strings.Join(e.Dirs, "\x00")))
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
	return o.Executors.Restore(registration)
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
	dir, stem := path.Split(name)
	for _, e := range o.Executors.Of(app) {
		if copyDir(e) == dir {
			return (*Config)(o).spec(e, stem+".index", stem+".data", readIndex)
		}
	}
	return store.Spec{}, store.ErrMissing
}
