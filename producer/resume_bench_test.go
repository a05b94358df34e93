package producer

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"
)

const (
	filterLines    = 2_000_000
	filterLineSize = 100
)

// A filterMap is about the cheapest map there is: it reads lines from a file in
// the page cache, and keeps those whose second field is below a threshold.
type filterMap struct {
	input     *os.File
	threshold []byte
	config    Config
	lines     *bufio.Reader
	// next is the position of lines.
	next int64
}

func newFilterMap(b *testing.B) *filterMap {
	f := &filterMap{
		input:  must(os.Create(filepath.Join(b.TempDir(), "input"))),
		config: Config{Dir: b.TempDir(), User: testApp.User, App: testApp.ID, MapID: "map", Partitions: 16},
		lines:  bufio.NewReaderSize(nil, 16<<10),
	}
	b.Cleanup(func() { f.input.Close() })
	random, out := rand.New(rand.NewPCG(1, 1)), bufio.NewWriter(f.input)
	for i := range filterLines {
		fmt.Fprintf(out, "%016x\t%03d\t%078d\n", random.Uint64(), random.IntN(1000), i)
	}
	check(b, errors.Join(out.Flush(), f.input.Sync()))
	return f
}

// read maps the lines that start in a part of the input.
func (f *filterMap) read(w *Writer, position, to int64, advance bool) error {
	if gap := position - f.next; gap > 0 && gap <= int64(f.lines.Buffered()) {
		must(f.lines.Discard(int(gap)))
	} else {
		f.lines.Reset(io.NewSectionReader(f.input, position, endOfInput-position))
	}
	for position < to {
		line, err := f.lines.ReadSlice('\n')
		if err != nil {
			return err
		}
		key, value, _ := bytes.Cut(line, []byte{'\t'})
		if bytes.Compare(value[:3], f.threshold) < 0 {
			if err := w.Append(HashPartition(key, f.config.Partitions), key, value); err != nil {
				return err
			}
		}
		if position += int64(len(line)); advance {
			if err := w.Advance(position); err != nil {
				return err
			}
		}
	}
	f.next = position
	return nil
}

// processorTime counts the kernel's work and other goroutines' too, and suffers
// less from a busy machine than the clock does.
func processorTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	check(b, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// run times an attempt, which fails at position stop if the input goes that far.
func (f *filterMap) run(b *testing.B, task *Task, stop int64) time.Duration {
	runtime.GC()
	f.next = endOfInput
	started := processorTime(b)
	w := must(New(f.config))
	defer func() { check(b, w.Abort()) }()
	var err error
	if task == nil {
		err = f.read(w, 0, stop, false)
	} else {
		for from, to := range w.Resume(b.Context(), *task) {
			if err = f.read(w, from, min(to, stop), true); err != io.EOF && (err != nil || to > stop) {
				break
			}
		}
	}
	if err != io.EOF {
		check(b, err)
		return 0
	}
	result := must(w.Commit(b.Context()))
	took := processorTime(b) - started
	check(b, os.RemoveAll(filepath.Dir(result.Path)))
	return took
}

// BenchmarkResume reports times as percentages of a plain run of the same map.
// The index goes to two real daemons in this process, whose work counts too.
// Each round runs every variant, and the figure is the median of the rounds' ratios.
func BenchmarkResume(b *testing.B) {
	f := newFilterMap(b)
	checkpoints := Task{ID: "filter", Input: f.input.Name(), Mapper: "filter"}
	indexed := checkpoints
	indexed.Notes = startPeers(b, 2)[0].app()
	first := indexed
	first.First = true
	const ninetyPercent = filterLines * filterLineSize * 9 / 10
	variants := []struct {
		name string
		run  func(*testing.B) time.Duration
	}{
		{"checkpoints", func(b *testing.B) time.Duration { return f.run(b, &checkpoints, endOfInput) }},
		{"indexed", func(b *testing.B) time.Duration { return f.run(b, &first, endOfInput) }},
		{"retry-here", func(b *testing.B) time.Duration {
			f.run(b, &indexed, ninetyPercent)
			return f.run(b, &indexed, endOfInput)
		}},
		{"retry-elsewhere", func(b *testing.B) time.Duration {
			f.run(b, &indexed, ninetyPercent)
			check(b, os.RemoveAll(newSavedWork(osDisk{}, &f.config, &checkpoints, false).checkpoints.path)) // The index stays.
			return f.run(b, &indexed, endOfInput)
		}},
	}
	for _, perMille := range []int{10, 100, 999} {
		b.Run(fmt.Sprintf("keep-%g%%", float64(perMille)/10), func(b *testing.B) {
			f.threshold = fmt.Appendf(nil, "%03d", perMille)
			// Clearing a buffer far larger than the output would slow only the plain runs.
			f.config.Memory = min(int64(defaultMemory), int64(perMille)*filterLines/1000*130)
			figures := map[string][]float64{}
			for b.Loop() {
				for _, v := range variants {
					plain := float64(f.run(b, nil, endOfInput))
					figures["plain-ns/line"] = append(figures["plain-ns/line"], plain/filterLines)
					figures[v.name+"-%"] = append(figures[v.name+"-%"], 100*float64(v.run(b))/plain)
				}
			}
			b.ReportMetric(0, "ns/op")
			for unit, values := range figures {
				slices.Sort(values)
				b.ReportMetric(values[len(values)/2], unit)
			}
		})
	}
}
