package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/shuffle/shuffle/recovery"
)

// Event is a line that a worker prints, for the rig to count and time.
type Event struct {
	Time time.Time
	// Launched is an attempt that has begun, or Joined a master that has taken the worker on.
	Launched recovery.Attempt `json:",omitzero"`
	Joined   recovery.Epoch   `json:",omitzero"`
}

// news is a line that an attempt prints for its worker.
type news struct {
	Status       *recovery.Status
	FetchFailure *recovery.FetchFailure
}

func printLine(line any) {
	if err := json.NewEncoder(os.Stdout).Encode(line); err != nil {
		panic(err) // Nobody is listening any more.
	}
}

// work runs a node's worker until the job ends.
func (p *Process) work(ctx context.Context) (err error) {
	var worker *recovery.Worker
	worker, err = recovery.NewWorker(recovery.WorkerConfig{
		Node: p.Node.Address, Slots: 1, Finder: p.Job.Finder(),
		Send: func(ctx context.Context, address string, report recovery.Report) (recovery.Orders, error) {
			orders, err := call[recovery.Orders](ctx, address, "/heartbeat", report)
			if err == nil && report.Full {
				printLine(Event{Time: time.Now(), Joined: orders.Epoch})
			}
			return orders, err
		},
		Execute: func(ctx context.Context, launch recovery.Action) recovery.Status {
			printLine(Event{Time: time.Now(), Launched: launch.Attempt})
			attempt := Process{p.Job, p.Node, launch.Attempt}
			return attempt.execute(ctx, worker)
		},
	})
	if err != nil {
		return err
	}
	return worker.Run(ctx)
}

// execute runs an attempt's process, and passes its news on.
func (p *Process) execute(ctx context.Context, worker *recovery.Worker) (status recovery.Status) {
	var complaint strings.Builder
	command := p.Command(ctx)
	command.Stderr = &complaint
	output, err := command.StdoutPipe()
	if err = errors.Join(err, command.Start()); err == nil {
		for lines := json.NewDecoder(output); ; {
			var line news
			if lines.Decode(&line) != nil {
				break
			}
			if line.FetchFailure != nil {
				worker.FetchFailed(*line.FetchFailure)
			} else {
				status = *line.Status
				worker.Update(status)
			}
		}
		err = command.Wait()
	}
	if status.State = recovery.Finished; err != nil {
		status.State, status.Error = recovery.Failed, fmt.Sprint(err, " ", &complaint)
	}
	return status
}
