package fetcher

import (
	"context"
	"fmt"
	"io"

	"github.com/shuffle/shuffle/fetcher/internal/runfile"
	"github.com/shuffle/shuffle/format"
)

// startMerges starts the background merges that are due. It requires s.mu.
func (s *session) startMerges() {
	if !s.spilling && s.readyBytes > 0 && (s.nearlyFull() || s.roomFreed != nil) {
		pieces := s.takeReady(len(s.ready))
		s.inBackground(&s.spilling, func() error { return s.spill(pieces) })
	}
	// Waiting for twice the files that a merge takes lets it pick the small
	// ones, so each byte is rewritten a logarithmic number of times.
	if width := s.mergeWidth(); !s.merging && len(s.runs) >= 2*width-1 {
		runs := take(&s.runs, max(2, s.fitting(s.runs, s.mergeBudget())))
		s.inBackground(&s.merging, func() error { return s.mergeRuns(runs) })
	}
}

func (s *session) inBackground(running *bool, merge func() error) {
	*running = true
	s.workers.Go(func() {
		err := merge()
		s.mu.Lock()
		defer s.mu.Unlock()
		if *running = false; err != nil {
			s.stop(err)
		}
		s.wakeWaitersForRoom()
		signal(s.wakeConsumer)
	})
}

func (s *session) mergeBudget() int { return s.pool.share(s.pool.memory.workingSize / 2) }

// mergeWidth returns how many files of small records one merge takes.
func (s *session) mergeWidth() int {
	return clamp(s.mergeBudget()/s.pool.memory.readerSize(0), 2, s.config.MergeFiles)
}

// mergeMemory returns the working memory for a merge with readers of the given
// total size: those, a copy of a key, a frame to read with and two to write with.
func (s *session) mergeMemory(readers, largest int) int {
	return readers + largest + 3*s.pool.memory.frameBuffer
}

// fitting returns how many of the first runs can be merged within a budget.
func (s *session) fitting(runs []*piece, budget int) int {
	readers, largest := 0, 0
	for i, run := range runs {
		readers, largest = readers+s.pool.memory.readerSize(run.largest), max(largest, run.largest)
		if i == s.config.MergeFiles || s.mergeMemory(readers, largest) > budget {
			return i
		}
	}
	return len(runs)
}

// spill merges pieces from the arena into a file.
func (s *session) spill(pieces []*piece) error {
	defer s.discard(pieces...)
	if s.pool.memory.spillers.Acquire(s.ctx, 1) != nil {
		return context.Cause(s.ctx)
	}
	defer s.pool.memory.spillers.Release(1)
	return s.writeRun(sourcesInMemory(pieces))
}

// mergeRuns merges files into one.
func (s *session) mergeRuns(runs []*piece) error {
	defer s.discard(runs...)
	sources, done, err := s.openRuns(runs)
	if err != nil {
		return err
	}
	defer done()
	return s.writeRun(sources)
}

func sourcesInMemory(pieces []*piece) []format.Source {
	readers, sources := make([]format.RecordReader, len(pieces)), make([]format.Source, len(pieces))
	for i, p := range pieces {
		readers[i].ResetBytes(p.payload)
		sources[i] = &readers[i]
	}
	return sources
}

// openRuns waits for the memory to merge files, and opens them. Calling done undoes both.
func (s *session) openRuns(runs []*piece) (sources []format.Source, done func(), err error) {
	if len(runs) == 0 {
		return nil, func() {}, nil
	}
	memory, readers, largest := s.pool.memory, 0, 0
	for _, run := range runs {
		readers, largest = readers+memory.readerSize(run.largest), max(largest, run.largest)
	}
	free, err := memory.reserve(s.ctx, s.mergeMemory(readers, largest))
	if err != nil {
		return nil, nil, err
	}
	var files []io.Closer
	done = func() {
		for _, file := range files {
			_ = file.Close() // It was only read.
		}
		free()
	}
	scratch := make([]byte, memory.frameBuffer)
	for _, run := range runs {
		file, err := run.file.Open(s.ctx, scratch)
		if err != nil {
			done()
			return nil, nil, localError(err)
		}
		reader := new(format.RecordReader)
		reader.Reset(file, make([]byte, memory.readerSize(run.largest)))
		files, sources = append(files, file), append(sources, reader)
	}
	return sources, done, nil
}

// writeRun merges sources into a new file, and holds that.
func (s *session) writeRun(sources []format.Source) error {
	var writer runfile.Writer
	if err := writer.Create(s.ctx, s.temp); err != nil {
		return localError(err)
	}
	largest, err := s.writeRecords(&writer, format.NewMerger(s.config.Order, sources))
	if err != nil {
		writer.Abort()
		return err
	}
	file, err := writer.Finish()
	if err != nil {
		return localError(err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.merges++
	s.hold(&piece{file: file, largest: largest})
	return nil
}

func (s *session) writeRecords(writer *runfile.Writer, merger *format.Merger) (largest int, err error) {
	var lengths []byte
	for record, err := range merger.Records(s.config.Combiner) {
		if err != nil {
			return 0, err
		}
		// Only a combiner can make a record that was not checked on arrival.
		if largest = max(largest, len(record.Key)+len(record.Value)); largest > s.pool.memory.maxRecord {
			return 0, fmt.Errorf("combiner: %w", s.recordTooLarge(largest))
		}
		lengths = format.AppendVLong(format.AppendVLong(lengths[:0], int64(len(record.Key))), int64(len(record.Value)))
		_, _ = writer.Write(lengths) // An error stays in the writer.
		_, _ = writer.Write(record.Key)
		if _, err := writer.Write(record.Value); err != nil {
			return 0, localError(err)
		}
	}
	const endOfRecords = "\xff\xff"
	_, _ = writer.Write([]byte(endOfRecords))
	return largest, nil
}

func (f *Fetcher) recordTooLarge(size int) error {
	return fmt.Errorf("%w: a record has %d bytes, and %d are allowed", format.ErrTooLarge, size, f.pool.memory.maxRecord)
}

// localError describes a fault of this machine's disk, which blames no input.
func localError(err error) error {
	return fmt.Errorf("fetcher: temporary storage: %w", err)
}

// finalMerge waits for every input, and calls consume with the merge of them all.
func (s *session) finalMerge(consume func(*format.Merger) error) error {
	if err := s.await(func() bool { return s.schedule.complete() && !s.spilling && !s.merging }); err != nil {
		return err
	}
	s.mu.Unlock()

	budget := s.pool.memory.pin(s.mergeBudget())
	defer s.pool.memory.unpin(budget)
	for runs := s.takeSurplusRuns(budget); runs != nil; runs = s.takeSurplusRuns(budget) {
		if err := s.mergeRuns(runs); err != nil {
			return err
		}
	}

	s.mu.Lock()
	inMemory, runs := s.takeReady(len(s.ready)), take(&s.runs, len(s.runs))
	s.mu.Unlock()
	defer s.discard(inMemory...)
	sources, done, err := s.openRuns(runs)
	if err != nil {
		return err
	}
	defer done()
	return consume(format.NewMerger(s.config.Order, append(sources, sourcesInMemory(inMemory)...)))
}

// takeSurplusRuns takes the fewest, smallest runs whose merging brings the
// final merge nearer to its budget, or nil if that fits already.
func (s *session) takeSurplusRuns(budget int) []*piece {
	s.mu.Lock()
	defer s.mu.Unlock()
	surplus := len(s.runs) - max(1, s.fitting(s.runs, budget))
	if surplus <= 0 {
		return nil
	}
	return take(&s.runs, max(2, min(surplus+1, s.fitting(s.runs, s.mergeBudget()))))
}
