package engine

import (
	"context"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"io"
	"maps"
	"math"
	"os"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/producer"
	"github.com/shuffle/shuffle/recovery"
	"github.com/shuffle/shuffle/shuffled/control"
)

// A record is a key and a value of fixed sizes.
const (
	KeySize    = 10
	RecordSize = 100
)

const progressEvery = 50_000 // records

// Keeps is the mapper's choice. The filter samples records by their hash.
func (j *Job) Keeps(record []byte) bool {
	if !j.Filter {
		return true
	}
	hash := sha256.Sum256(record)
	return binary.BigEndian.Uint32(hash[:])%100 == 0
}

// Stamp marks a record with the map that read it, since all read the same file.
func Stamp(record []byte, task int) { binary.BigEndian.PutUint32(record[RecordSize-4:], uint32(task)) }

func (p *Process) daemon() *control.AppClient { return control.New(p.Node.StateDir).App(App) }

func (p *Process) output() producer.Config {
	return producer.Config{
		Dir: p.Node.LocalDir, User: User, App: App, MapID: p.Attempt.String(),
		Partitions: p.Job.Reduces, Codec: format.LZ4, Memory: 16 << 20,
	}
}

func (p *Process) task() producer.Task {
	task := producer.Task{
		ID: fmt.Sprint("map-", p.Attempt.Task), Input: p.Job.Input, Mapper: fmt.Sprint("filter ", p.Job.Filter),
		CheckpointEvery: p.Job.CheckpointEvery, First: p.Attempt.Number == 1,
	}
	if p.Job.Copies {
		task.Notes = p.daemon()
	}
	return task
}

func (p *Process) runMap(ctx context.Context) error {
	file, err := os.Open(p.Job.Input)
	if err != nil {
		return err
	}
	defer file.Close()
	w, err := producer.New(p.output())
	if err != nil {
		return err
	}
	defer w.Abort() //nolint:errcheck // It keeps the checkpoints, and the attempt has failed already.

	toRead := maps.All(map[int64]int64{0: math.MaxInt64})
	if p.Job.CheckpointEvery > 0 {
		toRead = w.Resume(ctx, p.task())
	}
	status := recovery.Status{Attempt: p.Attempt}
	crash, buffer := p.plannedCrash(), make([]byte, 1000*RecordSize)
	for row, to := range toRead {
		for row < to {
			n, err := file.ReadAt(buffer[:min(to-row, 1000)*RecordSize], row*RecordSize)
			if n == 0 && err == io.EOF {
				break
			} else if err != nil && err != io.EOF {
				return err
			}
			for at := 0; at < n; at += RecordSize {
				crash.at(row)
				row++
				if err := p.mapRecord(w, buffer[at:at+RecordSize], row); err != nil {
					return err
				}
				if status.Progress++; status.Progress%progressEvery == 0 || status.Progress == int64(p.Job.CheckpointEvery) {
					status.Checkpointed = p.Job.CheckpointEvery > 0 && status.Progress >= int64(p.Job.CheckpointEvery)
					printLine(news{Status: &status})
				}
			}
		}
	}
	_, err = w.Commit(ctx)
	return err
}

func (p *Process) mapRecord(w *producer.Writer, record []byte, nextRow int64) error {
	if p.Job.Keeps(record) {
		Stamp(record, p.Attempt.Task)
		// Partitions are ranges of keys, so the results in turn are sorted as a whole.
		if err := w.Append(int(record[0])*p.Job.Reduces/256, record[:KeySize], record[KeySize:]); err != nil {
			return err
		}
	}
	if p.Job.CheckpointEvery == 0 {
		return nil
	}
	return w.Advance(nextRow)
}
