package producer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
)

// memoryNotes stands in for a daemon's peers.
type memoryNotes struct {
	mu            sync.Mutex
	notes         map[string][]byte
	puts, deletes int
	// fault, if set, comes before every call.
	fault func(ctx context.Context) error
}

func (m *memoryNotes) call(ctx context.Context, work func()) error {
	if m.fault != nil {
		if err := m.fault(ctx); err != nil {
			return err
		}
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.notes == nil {
		m.notes = map[string][]byte{}
	}
	work()
	return nil
}

func (m *memoryNotes) PutNote(ctx context.Context, name string, data []byte) error {
	return m.call(ctx, func() { m.notes[name], m.puts = bytes.Clone(data), m.puts+1 })
}

func (m *memoryNotes) Note(ctx context.Context, name string) (data []byte, err error) {
	if err = m.call(ctx, func() { data = bytes.Clone(m.notes[name]) }); err == nil && data == nil {
		err = fs.ErrNotExist
	}
	return data, err
}

func (m *memoryNotes) DeleteNote(ctx context.Context, name string) error {
	return m.call(ctx, func() { delete(m.notes, name); m.deletes++ })
}

// only returns the one note, which the caller may change in place, or nil.
func (m *memoryNotes) only() []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, data := range m.notes {
		return data
	}
	return nil
}

// A testInput is records of uneven length, each with what a mapper makes of it.
type testInput struct {
	// starts has one more element than outputs: the end.
	starts  []int64
	outputs [][]testRecord
}

// newInput has output for record i if fanOut(i) is positive.
func newInput(records, valueSize int, fanOut func(i int) int) testInput {
	random := rand.New(rand.NewPCG(5, 6))
	in := testInput{starts: []int64{0}, outputs: make([][]testRecord, records)}
	for i := range records {
		in.starts = append(in.starts, in.starts[i]+pick[int64](random, 1, 1, 2, 100, 300))
		for j := range fanOut(i) {
			key, value := fmt.Append(nil, random.IntN(50)), fmt.Appendf(nil, "%d.%-*d", i, valueSize, j)
			in.outputs[i] = append(in.outputs[i], testRecord{random.IntN(3), key, value})
		}
	}
	return in
}

func oneIn(n int) func(int) int { return func(i int) int { return max(0, 1-i%n) } }

func (in testInput) all() []testRecord { return slices.Concat(in.outputs...) }

// productive lists the records with output from first to before end.
func (in testInput) productive(first, end int) (records []int) {
	for i := first; i < end; i++ {
		if len(in.outputs[i]) > 0 {
			records = append(records, i)
		}
	}
	return records
}

func sequence(first, end int) (numbers []int) {
	for i := first; i < end; i++ {
		numbers = append(numbers, i)
	}
	return numbers
}

// A testTask runs attempts at one map.
type testTask struct {
	t      testing.TB
	config Config
	task   Task
	input  testInput
	disk   disk
	log    *bytes.Buffer
	// read lists the input records that the last attempt read.
	read     []int
	attempts int
}

func newTestTask(t testing.TB, input testInput, every int, notes Notes) *testTask {
	log := &bytes.Buffer{}
	return &testTask{
		t: t, config: smallConfig(t), input: input, disk: osDisk{}, log: log,
		task: Task{ID: "task", Input: "input", Mapper: "mapper", CheckpointEvery: every, Notes: notes, Logger: slog.New(slog.NewTextHandler(log, nil))},
	}
}

var errStopped = errors.New("the test stopped the attempt")

// attempt runs the map under a new id. It stops if proceed, which is called
// between a record's output and its Advance, says so.
func (m *testTask) attempt(proceed func(record int) bool) error {
	m.attempts++
	m.config.MapID, m.read = fmt.Sprint("map", m.attempts), nil
	w, err := newWriter(m.config, m.disk)
	if err != nil {
		return err
	}
	defer func() { _ = w.Abort() }()
	for from, to := range w.Resume(m.t.Context(), m.task) {
		i, found := slices.BinarySearch(m.input.starts, from)
		if !found {
			return fmt.Errorf("asked to read from %d, where no record starts", from)
		}
		for ; i < len(m.input.outputs) && m.input.starts[i] < to; i++ {
			m.read = append(m.read, i)
			if err := appendAll(w, m.input.outputs[i]); err != nil {
				return err
			}
			if !proceed(i) {
				return errStopped
			}
			if err := w.Advance(m.input.starts[i+1]); err != nil {
				return err
			}
		}
	}
	_, err = w.Commit(m.t.Context())
	return err
}

func always(int) bool { return true }

// failAt runs an attempt that fails within the first record that it reads from there on.
func (m *testTask) failAt(record int) {
	m.t.Helper()
	if err := m.attempt(func(i int) bool { return i < record }); err != errStopped {
		m.t.Fatalf("the attempt that should stop at record %d gave %v", record, err)
	}
}

// finish runs an attempt to its end, and checks the output.
func (m *testTask) finish() {
	m.t.Helper()
	check(m.t, m.attempt(always))
	checkOutput(m.t, m.config, m.input.all())
}

func (m *testTask) expectRead(want ...[]int) {
	m.t.Helper()
	if want := slices.Concat(want...); !slices.Equal(m.read, want) {
		m.t.Fatalf("read the %d records %.100s, want the %d records %.100s\n%s", len(m.read), fmt.Sprint(m.read), len(want), fmt.Sprint(want), m.log)
	}
}

func (m *testTask) expectLogged(text string) {
	m.t.Helper()
	if !strings.Contains(m.log.String(), text) {
		m.t.Fatalf("the log lacks %q:\n%s", text, m.log)
	}
}

// savedFiles lists the task's files that have a suffix.
func (m *testTask) savedFiles(suffix string) []string {
	return must(filepath.Glob(filepath.Join(m.config.Dir, m.config.outputsDir(), ".resume-*", "*"+suffix)))
}

func (m *testTask) expectNothingSaved() {
	m.t.Helper()
	if left := contents(m.t, m.config, true); strings.Contains(left, ".resume-") {
		m.t.Fatalf("left %s", left)
	}
	if notes, ok := m.task.Notes.(*memoryNotes); ok && notes.only() != nil {
		m.t.Fatal("the note is still there")
	}
}
