package engine

import (
	"bufio"
	"context"
	"errors"
	"os"
	"path/filepath"
	"time"

	"github.com/shuffle/shuffle/fetcher"
	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/recovery"
)

// ResultFile is where a reduce writes. The master says which attempts' files count.
func (j *Job) ResultFile(attempt recovery.Attempt) string {
	return filepath.Join(j.Dir, attempt.String())
}

func (p *Process) runReduce(ctx context.Context) error {
	f, err := fetcher.New(fetcher.Config{
		App: App, Secret: p.Job.Secret, Tasks: p.Job.Maps, Partition: p.Attempt.Task, Codec: format.LZ4,
		TempDir: p.Node.LocalDir, ConnectTimeout: 2500 * time.Millisecond,
		OnFailure: func(failure *fetcher.Failure) {
			producer := recovery.Attempt{Vertex: Maps, Task: failure.Input.Task, Number: failure.Input.Attempt}
			printLine(news{FetchFailure: &recovery.FetchFailure{Consumer: p.Attempt, Producer: producer, Side: recovery.Side(failure.Side)}})
		},
	})
	if err != nil {
		return err
	}
	defer f.Close()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	go func() { fail(p.follow(ctx, f)) }()

	file, err := os.Create(p.Job.ResultFile(p.Attempt))
	if err != nil {
		return err
	}
	defer file.Close()
	out, crash := bufio.NewWriterSize(file, 256<<10), p.plannedCrash()
	status := recovery.Status{Attempt: p.Attempt, HasInputs: true} // Records come once every input has.
	for record, err := range f.Merged(ctx) {
		if err != nil {
			return errors.Join(err, context.Cause(ctx))
		}
		crash.at(status.Progress)
		_, _ = out.Write(record.Key) // Flush returns any error.
		_, _ = out.Write(record.Value)
		if status.Progress++; status.Progress%progressEvery == 1 {
			printLine(news{Status: &status})
		}
	}
	p.Job.awaitRelease()
	return errors.Join(out.Flush(), file.Close())
}

// follow gives the fetcher each map output that the master lists. That covers
// reruns, retries and new masters too, since adding an input again is harmless.
func (p *Process) follow(ctx context.Context, f *fetcher.Fetcher) error {
	finder := p.Job.Finder()
	for cursor := p.Attempt.FirstCursor(); ; time.Sleep(heartbeat) {
		outputs, next, err := AskOutputs(ctx, finder, Maps, cursor)
		if err != nil {
			return err
		}
		var inputs []fetcher.Input
		for _, output := range outputs {
			if id := output.Attempt; len(output.Nodes) > 0 {
				inputs = append(inputs, fetcher.Input{Task: id.Task, Attempt: id.Number, MapID: id.String(), Hosts: output.Nodes})
			}
		}
		if err := f.Add(inputs...); err != nil {
			return err
		}
		cursor = next
	}
}
