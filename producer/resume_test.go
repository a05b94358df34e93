package producer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/shuffle/shuffle/format"
)

func TestRetryOnTheSameNodeReadsOnlyWhatFollowsTheLastCheckpoint(t *testing.T) {
	m := newTestTask(t, newInput(100, 10, oneIn(3)), 10, nil)
	m.failAt(37)
	m.failAt(39) // It saves nothing of its own.
	m.expectRead(sequence(30, 40))
	m.failAt(75)
	m.finish()
	m.expectRead(sequence(70, 100))
	if left := contents(t, m.config, true); left != "map4 map4/file.out map4/file.out.index" || m.log.Len() > 0 {
		t.Errorf("left %q, and logged %q", left, m.log)
	}
}

func TestCheckpointsComeEveryHundredThousandRecordsByDefault(t *testing.T) {
	m := newTestTask(t, newInput(200_010, 1, oneIn(1000)), 0, nil)
	m.failAt(199_999)
	m.failAt(200_000)
	m.expectRead(sequence(100_000, 200_001))
	m.finish()
	m.expectRead(sequence(200_000, 200_010))
}

func TestEverySpillIsACheckpoint(t *testing.T) {
	for name, c := range map[string]struct{ fanOut, valueSize, resumesAt int }{
		"six records and a part fill the buffer": {10, 1000, 18},
		"one record fills it twice":              {150, 1000, 20},
		"one output is larger than the buffer":   {1, 100_000, 20},
	} {
		t.Run(name, func(t *testing.T) {
			m := newTestTask(t, newInput(22, c.valueSize, func(int) int { return c.fanOut }), 0, nil)
			m.failAt(20)
			m.finish()
			m.expectRead(sequence(c.resumesAt, 22))
		})
	}
}

func TestRetryOnAnotherNodeReadsOnlyInputThatHadOutput(t *testing.T) {
	for _, n := range []int{1, 2, 7, 1000} {
		m := newTestTask(t, newInput(300, 10, oneIn(n)), 20, &memoryNotes{})
		m.failAt(110)
		firstNode := m.config.Dir
		m.config.Dir = t.TempDir()
		m.failAt(215)
		m.expectRead(m.input.productive(0, 100), sequence(100, 216))

		// Back on the first node, the checkpoint covers one stretch and the index the next.
		m.config.Dir = firstNode
		m.finish()
		covered := 100 + (215-100+len(m.input.productive(0, 100))%20)/20*20 - len(m.input.productive(0, 100))%20
		m.expectRead(m.input.productive(100, covered), sequence(covered, 300))
		m.expectNothingSaved()
	}
}

// harm damages one of the task's files or its note, if there are any.
func (m *testTask) harm(random *rand.Rand) {
	files := m.savedFiles("")
	if notes, ok := m.task.Notes.(*memoryNotes); ok && random.IntN(4) == 0 && notes.only() != nil {
		notes.only()[magicSize+random.IntN(len(notes.only())-magicSize)] ^= 1 << random.IntN(8)
	}
	if len(files) == 0 {
		return
	}
	// Names are random, so only an order by size repeats from run to run.
	slices.SortFunc(files, func(a, b string) int { return int(must(os.Stat(a)).Size() - must(os.Stat(b)).Size()) })
	path := pick(random, files...)
	data := must(os.ReadFile(path))
	if len(data) <= magicSize {
		return
	}
	switch at := magicSize + random.IntN(len(data)-magicSize); random.IntN(5) {
	case 0:
		data = data[:at]
	case 1:
		data[at] ^= 1 << random.IntN(8)
	case 2:
		clear(data[at:min(at+4096, len(data))])
	case 3:
		data = must(os.ReadFile(pick(random, files...)))
	default:
		check(m.t, os.Remove(path))
		return
	}
	check(m.t, os.WriteFile(path, data, fileMode))
}

func TestResumedOutputIsThatOfAnUninterruptedRun(t *testing.T) {
	const seeds = 120
	resumed := 0
	for seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(uint64(seed), 7))
			records, rarity, stretch := pick(random, 1, 60, 400, 400), pick(random, 1, 2, 20), pick(random, 1, 50)
			input := newInput(records, pick(random, 0, 100, 700), func(i int) int {
				switch {
				case i/stretch%2 == 1 && stretch > 1, random.IntN(rarity) > 0:
					return 0
				case random.IntN(150) == 0:
					return 200
				}
				return pick(random, 1, 1, 3)
			})
			m := newTestTask(t, input, pick(random, 1, 7, 50, 0), pick[Notes](random, nil, &memoryNotes{}, &memoryNotes{}))
			m.config.Unsorted, m.config.Codec = random.IntN(4) == 0, pick(random, format.None, format.LZ4)
			nodes, damaging := []string{m.config.Dir, m.config.Dir, t.TempDir()}, random.IntN(2) == 0
			for failures := 1 + random.IntN(5); ; failures-- {
				m.config.Dir, m.config.Memory = pick(random, nodes...), pick(random, int64(minMemory), 200_000)
				stop, d := records, &faultyDisk{}
				if failures > 0 && random.IntN(2) == 0 {
					stop = random.IntN(records)
				} else if failures > 0 {
					d.failAt, d.crash = 1+random.IntN(60), true
				}
				m.disk = d
				err := m.attempt(func(i int) bool { return i < stop })
				if d.opened != 0 {
					t.Fatalf("%d files are still open", d.opened)
				}
				if err == nil {
					if checkOutput(t, m.config, input.all()); !d.crash {
						m.expectNothingSaved()
					}
					break
				}
				if err != errStopped && !errors.Is(err, errInjected) {
					t.Fatal(err)
				}
				if damaging {
					m.harm(random)
				}
			}
			if len(m.read) < records {
				resumed++
			}
		})
	}
	if t.Logf("%d of %d last attempts skipped some input", resumed, seeds); resumed < seeds/3 {
		t.Error("that is too few to prove much")
	}
}

func TestCrashAtAnyStepOfARetryLosesNoEarlierCheckpoint(t *testing.T) {
	input := newInput(50, 2000, oneIn(1))
	for step, crashed := 1, true; crashed; step++ {
		m := newTestTask(t, input, 10, nil)
		m.failAt(25)
		m.disk = &faultyDisk{failAt: step, crash: true}
		err := m.attempt(always)
		if crashed = err != nil; !crashed {
			checkOutput(t, m.config, input.all())
			if step < 25 {
				t.Fatalf("a retry took only %d steps", step)
			}
			break
		}
		m.disk = osDisk{}
		if m.finish(); !errors.Is(err, errInjected) || len(m.read) > 30 {
			t.Fatalf("step %d gave %v, and the next attempt read %d records", step, err, len(m.read))
		}
	}
}

// inherited returns how many records a retry would skip, and changes nothing.
func (m *testTask) inherited() int {
	m.failAt(0)
	return m.read[0]
}

func TestTornOrDamagedCheckpointFallsBackToTheOneBefore(t *testing.T) {
	m := newTestTask(t, newInput(8, 1, oneIn(2)), 2, nil)
	ends := map[string][]int{} // Where each checkpoint ends in each file.
	err := m.attempt(func(i int) bool {
		for _, path := range m.savedFiles("") {
			if i%2 == 0 {
				ends[path] = append(ends[path], int(must(os.Stat(path)).Size()))
			}
		}
		return i < 6
	})
	if err != errStopped || len(ends) != 2 {
		t.Fatalf("got %v and the files %v", err, ends)
	}
	for path, ends := range ends {
		whole := must(os.ReadFile(path))
		for at := range whole {
			intact, _ := slices.BinarySearch(ends, at+1)
			flipped := bytes.Clone(whole)
			flipped[at] ^= 1 << (at % 8)
			for _, damaged := range [][]byte{whole[:at], flipped} {
				check(t, os.WriteFile(path, damaged, fileMode))
				if got := m.inherited(); got != 2*intact {
					t.Fatalf("with a fault at byte %d of %s, %d records were skipped, want %d", at, path, got, 2*intact)
				}
			}
		}
		check(t, os.WriteFile(path, whole, fileMode))
	}
	m.expectLogged("torn or damaged")
	m.expectLogged("checksum")
	m.finish()
	m.expectRead(sequence(6, 8))
}

func TestSpillDamagedAfterItWasInheritedFailsOnlyThatAttempt(t *testing.T) {
	m := newTestTask(t, newInput(40, 10, oneIn(1)), 10, nil)
	m.failAt(25)
	path := m.savedFiles(spillsSuffix)[0]
	data := must(os.ReadFile(path))
	data[len(data)-10] ^= 1
	err := m.attempt(func(int) bool { return os.WriteFile(path, data, fileMode) == nil })
	if !errors.Is(err, format.ErrCorrupt) {
		t.Fatalf("got %v", err)
	}
	m.finish()
	m.expectRead(sequence(10, 40))
}

func TestChangedTaskIsNeverResumedFrom(t *testing.T) {
	resumes := func(change func(*testTask)) bool {
		m := newTestTask(t, newInput(30, 1, oneIn(5)), 10, &memoryNotes{})
		m.failAt(25)
		change(m)
		m.failAt(1)
		return !slices.Equal(m.read, []int{0, 1})
	}
	for name, change := range map[string]func(*testTask){
		"id":         func(m *testTask) { m.task.ID = "other" },
		"input":      func(m *testTask) { m.task.Input += " " },
		"mapper":     func(m *testTask) { m.task.Mapper += " " },
		"boundary":   func(m *testTask) { m.task.Input, m.task.Mapper = "inputm", "apper" },
		"notes":      func(m *testTask) { m.task.Notes = nil },
		"user":       func(m *testTask) { m.config.User = "bob" },
		"app":        func(m *testTask) { m.config.App = "other" },
		"DAG":        func(m *testTask) { m.config.DAG = 1 },
		"partitions": func(m *testTask) { m.config.Partitions++ },
		"codec":      func(m *testTask) { m.config.Codec = format.LZ4 },
		"order":      func(m *testTask) { m.config.Order = format.TextOrder },
		"unsorted":   func(m *testTask) { m.config.Unsorted = true },
		"combiner":   func(m *testTask) { m.config.Combiner = sumVLongs },
	} {
		if resumes(change) {
			t.Errorf("a change of %s was resumed from", name)
		}
	}
	if !resumes(func(m *testTask) { m.config.Memory, m.config.Sync, m.task.CheckpointEvery = 1<<20, true, 3 }) {
		t.Error("a change that cannot alter the output was not resumed from")
	}
}

func TestAnotherVersionIsRefusedAndLeftUntouched(t *testing.T) {
	notes := &memoryNotes{}
	m := newTestTask(t, newInput(30, 1, oneIn(5)), 10, notes)
	m.failAt(25)
	log := m.savedFiles(logSuffix)[0]
	check(t, os.WriteFile(log, bytes.Replace(must(os.ReadFile(log)), []byte("CHECK01"), []byte("CHECK02"), 1), fileMode))
	copy(notes.only(), "INPUT02")
	snapshot := func() (all []byte) {
		for _, path := range m.savedFiles("") {
			all = append(all, must(os.ReadFile(path))...)
		}
		return append(all, notes.only()...)
	}
	before := snapshot()
	m.finish()
	m.expectRead(sequence(0, 30))
	m.expectLogged(`unknown format version: it starts with \"CHECK02`)
	m.expectLogged(`unknown format version: it starts with \"INPUT02`)
	if check(t, Discard(t.Context(), m.config, m.task)); !bytes.Equal(snapshot(), before) {
		t.Error("the files or the note have changed")
	}
}

func TestLiveAttemptOutlastsAnotherThatResumesFromItAndCommits(t *testing.T) {
	input := newInput(100, 10, oneIn(2))
	for _, overtakenAt := range []int{5, 45, 99} {
		slow := newTestTask(t, input, 10, &memoryNotes{})
		fast := *slow
		fast.attempts = 100
		check(t, slow.attempt(func(i int) bool {
			if i == overtakenAt {
				fast.finish()
				fast.expectRead(sequence(i/10*10, 100))
			}
			return true
		}))
		checkOutput(t, slow.config, input.all())
		slow.expectNothingSaved()
	}
}

func TestRacingAttemptsAllGiveTheWholeOutput(t *testing.T) {
	first := newTestTask(t, newInput(300, 10, oneIn(3)), 5, &memoryNotes{})
	first.task.Logger = nil
	var racers sync.WaitGroup
	var tasks [6]testTask
	var errs [len(tasks)]error
	for i := range tasks {
		m := &tasks[i]
		*m = *first
		m.attempts = 100 * i
		racers.Go(func() {
			for round := 0; round < 8 && errs[i] == nil; round++ {
				if err := m.attempt(func(record int) bool { return record < 40*i }); err != errStopped {
					errs[i] = err
				}
				errs[i] = errors.Join(errs[i], m.attempt(always))
			}
		})
	}
	racers.Wait()
	check(t, errors.Join(errs[:]...))
	for _, m := range tasks {
		for round := range 8 {
			m.config.MapID = fmt.Sprint("map", m.attempts-2*round)
			checkOutput(t, m.config, m.input.all())
		}
	}
}

func TestCombinedOutputAndClosingRecordsAreCountedOnce(t *testing.T) {
	m := newTestTask(t, testInput{}, 7, &memoryNotes{})
	m.config.Combiner = sumVLongs
	one := format.AppendVLong(nil, 1)
	for _, commit := range []bool{false, true} {
		w := must(New(m.config))
		for from, to := range w.Resume(t.Context(), m.task) {
			for row := from; row < min(to, 100); row++ {
				check(t, errors.Join(w.Append(0, []byte("rows"), one), w.Advance(row+1)))
			}
		}
		for range 10_000 { // Enough to spill.
			check(t, w.Append(0, []byte("closing"), one))
		}
		if commit {
			must(w.Commit(t.Context()))
		}
		check(t, w.Abort())
	}
	checkOutput(t, m.config, []testRecord{{0, []byte("closing"), format.AppendVLong(nil, 10_000)}, {0, []byte("rows"), format.AppendVLong(nil, 100)}})
}

func TestOpaqueOutputResumesOnlyFromOpaqueOutput(t *testing.T) {
	m := newTestTask(t, newInput(30, 1, oneIn(1)), 4, nil)
	m.config.Unsorted = true
	m.failAt(25)
	const payload = "abcdefghij"
	var starts []int64
	for _, end := range []int64{6, int64(len(payload))} {
		w := must(NewOpaque(m.config))
		for from := range w.Resume(t.Context(), m.task) {
			for starts = append(starts, from); from < end; from++ {
				check(t, errors.Join(w.Append(1, []byte{payload[from]}), w.Advance(from+1)))
			}
		}
		if end == int64(len(payload)) {
			must(w.Commit(t.Context()))
		}
		check(t, w.Abort())
	}
	output := must(format.Open(dataPath(m.config), format.Encoding{}))
	defer output.Close()
	if got := must(io.ReadAll(must(output.Payload(1)))); string(got) != payload || !slices.Equal(starts, []int64{0, 4}) {
		t.Errorf("got %q, from attempts that started at %v", got, starts)
	}
}

// In each case, an earlier attempt on another node has indexed rows 0, 10, 20 and 30 of the first 40.
func TestMisuseCannotCommit(t *testing.T) {
	emit := func(w *Writer) { _ = w.Append(0, nil, nil) }
	read := func(w *Writer, from, to int64) {
		for row := from; row < min(to, 50); row++ {
			if row%10 == 0 {
				emit(w)
			}
			_ = w.Advance(row + 1)
		}
	}
	each := func(body func(w *Writer, from, to int64)) func(*Writer, Task) {
		return func(w *Writer, task Task) {
			for from, to := range w.Resume(t.Context(), task) {
				body(w, from, to)
			}
		}
	}
	right := each(read)
	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	for name, c := range map[string]struct {
		misuse  func(*Writer, Task)
		mention string
	}{
		"no misuse":        {right, "<nil>"},
		"no id":            {func(w *Writer, task Task) { task.ID = ""; right(w, task) }, "task id"},
		"no input":         {func(w *Writer, task Task) { task.Input = ""; right(w, task) }, "Input and Mapper"},
		"no mapper":        {func(w *Writer, task Task) { task.Mapper = ""; right(w, task) }, "Input and Mapper"},
		"negative period":  {func(w *Writer, task Task) { task.CheckpointEvery = -1; right(w, task) }, "every -1"},
		"append first":     {func(w *Writer, task Task) { emit(w); right(w, task) }, "before its first record"},
		"resume twice":     {func(w *Writer, task Task) { right(w, task); right(w, task) }, "only once"},
		"no loop":          {func(w *Writer, task Task) { w.Resume(t.Context(), task) }, "did not run to its end"},
		"break":            {func(w *Writer, task Task) { w.Resume(t.Context(), task)(func(_, _ int64) bool { return false }) }, "did not run to its end"},
		"cancelled":        {func(w *Writer, task Task) { w.Resume(cancelled, task)(nil) }, "canceled"},
		"commit in loop":   {each(func(w *Writer, _, _ int64) { _, _ = w.Commit(t.Context()) }), "did not run to its end"},
		"advance, no loop": {func(w *Writer, _ Task) { _ = w.Advance(1) }, "only within the loop"},
		"advance after":    {func(w *Writer, task Task) { right(w, task); _ = w.Advance(51) }, "only within the loop"},
		"no advance":       {each(func(w *Writer, _, _ int64) { emit(w) }), "Advance was not called"},
		"standing still":   {each(func(w *Writer, from, _ int64) { emit(w); _ = w.Advance(from) }), "went from 0 to 0"},
		"from is ignored":  {each(func(w *Writer, _, to int64) { read(w, 0, to) }), "went from 10 to 1"},
		"to is ignored":    {each(func(w *Writer, from, _ int64) { read(w, from, 50) }), "has no output"},
		"output past to":   {each(func(w *Writer, from, to int64) { read(w, from, to); emit(w) }), "is not from"},
		"nothing is read":  {each(func(*Writer, int64, int64) {}), "stopped at 0"},
		"longer records":   {each(func(w *Writer, from, _ int64) { emit(w); _ = w.Advance(from + 11) }), "ended at 11"},
		"going back": {each(func(w *Writer, from, to int64) {
			if read(w, from, to); to == endOfInput {
				read(w, 39, 41)
			}
		}), "is not from"},
	} {
		m := newTestTask(t, testInput{}, 20, &memoryNotes{})
		w := must(New(m.config))
		right(w, m.task)
		check(t, w.Abort())
		m.config.Dir = t.TempDir()
		w = must(New(m.config))
		c.misuse(w, m.task)
		_, err := w.Commit(t.Context())
		if !strings.Contains(fmt.Sprint(err), c.mention) || (err == nil) != (contents(t, m.config, false) != "") {
			t.Errorf("%s: got %v, want a mention of %q; left %q", name, err, c.mention, contents(t, m.config, false))
		}
		if errors.Is(err, errMisread) {
			m.expectNothingSaved()
		}
	}
}

func TestIndexThatTheMapperContradictsCostsOneAttempt(t *testing.T) {
	m := newTestTask(t, newInput(50, 1, oneIn(5)), 2, &memoryNotes{})
	m.failAt(45)
	m.config.Dir, m.input.outputs[30] = t.TempDir(), nil
	if err := m.attempt(always); !errors.Is(err, errMisread) {
		t.Fatalf("got %v", err)
	}
	m.finish()
	m.expectRead(sequence(0, 50))
}
