package main

import (
	"bytes"
	"errors"
	"fmt"
	"hash/maphash"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"

	"github.com/shuffle/shuffle/bench/recovery/engine"
)

// workload is a job's input, and what must come of it.
type workload struct {
	name    string
	job     engine.Job
	records int // in each map
	want    digest
}

// digest sums up records, whatever their order.
type digest struct{ count, sum uint64 }

var digestSeed = maphash.MakeSeed()

func (d *digest) add(record []byte) {
	d.count++
	d.sum += maphash.Bytes(digestSeed, record)
}

func newWorkload(dir, name string, maps, records int) (*workload, error) {
	w := &workload{name: name, records: records}
	w.job = engine.Job{Input: filepath.Join(dir, name+".input"), Filter: name == "filter", Maps: maps, Reduces: 2 * nodes}
	input := make([]byte, records*engine.RecordSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(input) // It never fails.
	if err := os.WriteFile(w.job.Input, input, 0o600); err != nil {
		return nil, err
	}
	for record := range slices.Chunk(input, engine.RecordSize) {
		if !w.job.Keeps(record) {
			continue
		}
		for task := range maps {
			engine.Stamp(record, task)
			w.want.add(record)
		}
	}
	return w, nil
}

var errWrongOutput = errors.New("wrong output")

// check reads the results in turn. They must be in order, and have each record once.
func (w *workload) check(files []string) error {
	var got digest
	var previous []byte
	for _, file := range files {
		result, err := os.ReadFile(file)
		if err != nil {
			return err
		}
		for record := range slices.Chunk(result, engine.RecordSize) {
			if len(record) < engine.RecordSize || bytes.Compare(previous, record[:engine.KeySize]) > 0 {
				return fmt.Errorf("%w: record %d, in %s, is cut short or out of order", errWrongOutput, got.count, file)
			}
			got.add(record)
			previous = record[:engine.KeySize]
		}
	}
	if got != w.want {
		return fmt.Errorf("%w: %d records with digest %x, want %d with %x", errWrongOutput, got.count, got.sum, w.want.count, w.want.sum)
	}
	return nil
}
