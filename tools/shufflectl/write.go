package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/units"
	"github.com/shuffle/shuffle/producer"
)

type writeCommand struct {
	File       string       `arg:"" optional:"" default:"-" help:"The lines to read. The default is standard input."`
	Dir        string       `required:"" help:"One of the daemon's local directories."`
	App        string       `required:"" placeholder:"JOB" help:"The application's id."`
	User       string       `required:"" help:"The user that the application is registered under."`
	Map        string       `required:"" placeholder:"ID" help:"The id to fetch the output by. It can be written once."`
	Partitions int          `required:"" placeholder:"N" help:"The number of partitions."`
	Codec      format.Codec `default:"none" help:"none, lz4, snappy, zstd, deflate or gzip."`
	DAG        dagNumber    `name:"dag" placeholder:"N" help:"Write into this Tez DAG's directory."`
	Memory     units.Size   `default:"100MiB" help:"Memory to sort in. What does not fit is spilled to disk."`
	Unsorted   bool         `help:"Keep each partition's records in the order of the lines."`
	Sync       bool         `help:"Wait until the output would survive a loss of power."`
	Binary     bool         `help:"Take every byte but LF as data, even CR and a byte-order mark."`
}

// writeTally is read for progress while it is written.
type writeTally struct {
	records, bytes atomic.Int64
	merging        atomic.Bool
	// These are the numbers of the first lines that may not be what the user meant, or 0.
	firstWithoutTab, firstWithCR, firstWithMark int
}

func (c *writeCommand) Run(ctx context.Context, console *console) error {
	if err := checkMemory(c.Memory); err != nil {
		return err
	}
	in, err := openInput(ctx, c.File)
	if err != nil {
		return fileError("the input", c.File, err)
	}
	defer in.close()
	writer, err := c.newWriter(console)
	if err != nil {
		return err
	}
	defer func() {
		if err := writer.Abort(); err != nil {
			console.warnf("removing the unfinished output: %v", err)
		}
	}()

	var tally writeTally
	if isTerminal(in.file) {
		console.printLine("Reading key<TAB>value lines from the terminal. Ctrl-D ends them.")
	} else {
		defer console.showProgress(func() string { return tally.describe(in.size) })()
	}
	started := time.Now()
	if err := c.appendLines(writer, in, &tally); err != nil {
		return err
	}
	if in.size == 0 {
		if err := awaitLateSignal(ctx, time.Since(started)); err != nil {
			return err
		}
	}
	tally.merging.Store(true)
	result, err := writer.Commit(ctx)
	if err != nil {
		return err
	}
	tally.warn(console)
	_, err = fmt.Fprintln(console.out, result.Path)
	return err
}

// checkMemory asks the system for the sort buffer, and gives it back untouched.
// If Go's runtime were the one to be refused, it would crash halfway through.
func checkMemory(size units.Size) error {
	if size == 0 {
		return usagef("--memory cannot be 0")
	}
	probe, err := syscall.Mmap(-1, 0, int(size), syscall.PROT_READ|syscall.PROT_WRITE, syscall.MAP_ANON|syscall.MAP_PRIVATE)
	if err != nil {
		return usagef("the system cannot give %v to sort in: lower --memory", size)
	}
	return syscall.Munmap(probe)
}

func (c *writeCommand) newWriter(console *console) (*producer.Writer, error) {
	config := producer.Config{
		Dir: c.Dir, User: c.User, App: c.App, DAG: int(c.DAG), MapID: c.Map, Partitions: c.Partitions,
		Codec: c.Codec, Order: format.TextOrder, Unsorted: c.Unsorted, Memory: int64(c.Memory), Sync: c.Sync,
	}
	writer, err := producer.New(config)
	// The daemon creates its directories too, so either may come first.
	if errors.Is(err, fs.ErrNotExist) && os.MkdirAll(c.Dir, 0o755) == nil {
		console.warnf("created the local directory %s, which no daemon was using", c.Dir)
		writer, err = producer.New(config)
	}
	if errors.Is(err, producer.ErrConfig) {
		return nil, usageError{err}
	}
	return writer, err
}

func (c *writeCommand) appendLines(writer *producer.Writer, in *input, tally *writeTally) error {
	lines, err := newLineReader(in, c.Binary)
	if errors.Is(err, errNotText) {
		err = fmt.Errorf("%w, or pass --binary to take its bytes as they are", err)
	}
	if err != nil {
		return fileError("the input", c.File, err)
	}
	var key, value []byte
	for lines.next() {
		line := lines.Bytes()
		keyText, valueText, hasTab := bytes.Cut(line, []byte("\t"))
		key, value = format.AppendText(key[:0], keyText), format.AppendText(value[:0], valueText)
		if err := writer.Append(producer.HashPartition(keyText, c.Partitions), key, value); err != nil {
			return err
		}
		tally.records.Add(1)
		tally.bytes.Add(int64(len(line)) + 1)
		if !hasTab {
			tally.firstWithoutTab = cmp.Or(tally.firstWithoutTab, lines.number)
		}
		if !c.Binary && bytes.IndexByte(line, '\r') >= 0 {
			tally.firstWithCR = cmp.Or(tally.firstWithCR, lines.number)
		}
		if !c.Binary && bytes.HasPrefix(line, []byte(byteOrderMark)) {
			tally.firstWithMark = cmp.Or(tally.firstWithMark, lines.number)
		}
	}
	if err := lines.Err(); err != nil {
		return fmt.Errorf("%w, after line %d", fileError("the input", c.File, err), lines.number)
	}
	return nil
}

func (t *writeTally) warn(console *console) {
	if t.firstWithCR > 0 {
		console.warnf("line %d is the first with a CR inside it, which was kept as data", t.firstWithCR)
	}
	if t.firstWithMark > 0 {
		console.warnf("line %d starts with a byte-order mark, as in files that were joined; it was kept as part of the key", t.firstWithMark)
	}
	if t.firstWithoutTab > 0 {
		console.warnf("line %d is the first with no tab; such a line is all key, with an empty value", t.firstWithoutTab)
	}
}

func (t *writeTally) describe(total int64) string {
	records, read := count(t.records.Load(), "record"), mebibytes(t.bytes.Load())
	switch {
	case t.merging.Load():
		return fmt.Sprintf("merging %s, %s", records, read)
	case total > 0:
		return fmt.Sprintf("read %s, %s of %s", records, read, mebibytes(total))
	default:
		return fmt.Sprintf("read %s, %s", records, read)
	}
}
