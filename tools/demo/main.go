// Command demo shuffles the words of a text through three daemons on loopback,
// checks the result, and then shows what happens when an output is damaged. It
// builds and runs the real programs, in a temporary directory that it removes.
//
// Usage, from within the repository:
//
//	go run ./tools/demo [FILE...]
package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

const (
	nodes      = 3
	maps       = 6
	partitions = 4
	app, user  = "wordcount", "demo"
	codec      = "lz4"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGPIPE)
	err := run(ctx, os.Stdout, os.Args[1:])
	if err != nil {
		fmt.Fprintln(os.Stderr, "demo:", cmp.Or(context.Cause(ctx), err))
		os.Exit(1)
	}
	stop()
}

type demo struct {
	*cluster
	// outputs has each map's data file.
	outputs [maps]string
	// written is the records that went in.
	written digest
}

func run(ctx context.Context, out io.Writer, files []string) (err error) {
	dir, err := os.MkdirTemp("", "shuffle-demo-")
	if err != nil {
		return err
	}
	d := &demo{cluster: &cluster{dir: dir, out: out}}
	defer func() { err = errors.Join(err, d.stop(), os.RemoveAll(dir)) }()

	source := strings.Join(files, ", ")
	if len(files) == 0 {
		source = "the source of Go's net/http"
		if files, err = defaultText(ctx); err != nil {
			return err
		}
	}
	if d.written, err = splitIntoMaps(ctx, files, dir); err != nil {
		return err
	}
	fmt.Fprintf(out, "Counting the %d words in %s.\n", d.written.records, source)
	for i, step := range []struct {
		title string
		run   func(context.Context) error
	}{
		{"Build, start three daemons, and register the job with each", d.start},
		{"Map: write six sorted outputs, two on each node", d.writeMaps},
		{"Reduce: fetch each partition from all three daemons", d.reduce},
		{"Flip one bit of one output, and fetch again", d.damage},
		{"Rerun that map as a new attempt, and fetch again", d.rerun},
	} {
		fmt.Fprintf(out, "\n%d. %s\n", i+1, step.title)
		if err := step.run(ctx); err != nil {
			return err
		}
	}
	return nil
}

func inputName(task int) string { return fmt.Sprintf("words%d.tsv", task) }

func (d *demo) mapID(task int) string { return filepath.Base(filepath.Dir(d.outputs[task])) }

func (d *demo) writeMaps(ctx context.Context) error {
	for task := range maps {
		if err := d.writeMap(ctx, task, 0, task == 0); err != nil {
			return err
		}
	}
	return nil
}

func (d *demo) writeMap(ctx context.Context, task, attempt int, show bool) error {
	var path strings.Builder
	err := d.shufflectl(ctx, show, &path, "write", "--dir", localDir(task%nodes), "--app", app, "--user", user,
		"--map", fmt.Sprintf("map%d_%d", task, attempt), "--partitions", strconv.Itoa(partitions), "--codec", codec,
		"--binary", inputName(task))
	d.outputs[task] = strings.TrimSpace(path.String())
	return err
}

func (d *demo) fetch(ctx context.Context, show bool, dst io.Writer, partition int) error {
	var inputs []byte
	for task := range maps {
		inputs = fmt.Appendln(inputs, d.mapID(task), d.addresses[task%nodes])
	}
	if err := os.WriteFile(filepath.Join(d.dir, "inputs"), inputs, 0o600); err != nil {
		return err
	}
	return d.shufflectl(ctx, show, dst, "fetch", "--inputs", "inputs", "--app", app, "--secret-file", secretFile,
		"--partition", strconv.Itoa(partition), "--codec", codec)
}

func (d *demo) reduce(ctx context.Context) error {
	var r reducer
	for partition := range partitions {
		if err := d.fetch(ctx, partition == 0, &r, partition); err != nil {
			return err
		}
		if err := r.endPartition(); err != nil {
			return fmt.Errorf("partition %d: %w", partition, err)
		}
	}
	if r.read != d.written {
		return fmt.Errorf("the %d records fetched are not the %d that were written", r.read.records, d.written.records)
	}
	fmt.Fprintf(d.out, "   All %d records arrived, unchanged and in key order.\n", r.read.records)
	fmt.Fprintf(d.out, "   The commonest words: %s\n", r.commonest())
	return nil
}

const damagedTask = 4

func (d *demo) damage(ctx context.Context) error {
	// Even an empty partition takes more bytes than this, so the bit is in partition 0.
	const offset = 9
	file, err := os.OpenFile(filepath.Join(d.dir, d.outputs[damagedTask]), os.O_RDWR, 0)
	if err != nil {
		return err
	}
	var b [1]byte
	if _, err = file.ReadAt(b[:], offset); err == nil {
		_, err = file.WriteAt([]byte{b[0] ^ 1}, offset)
	}
	if err := errors.Join(err, file.Close()); err != nil {
		return err
	}

	const fetchFailure = 3
	var r reducer
	err = d.fetch(ctx, true, &r, 0)
	failed, ok := errors.AsType[*commandError](err)
	if !ok || failed.code != fetchFailure || !strings.Contains(failed.stderr, d.mapID(damagedTask)) || r.read.records > 0 {
		return errors.Join(fmt.Errorf("the damage was not reported before any record; %d came", r.read.records), err)
	}
	fmt.Fprintf(d.out, "   %s\n   It printed no record, and exited with code %d.\n", failed.stderr, failed.code)
	return nil
}

func (d *demo) rerun(ctx context.Context) error {
	if err := d.writeMap(ctx, damagedTask, 1, true); err != nil {
		return err
	}
	return d.reduce(ctx)
}
