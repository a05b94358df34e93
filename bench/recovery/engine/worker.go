package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/shuffle/shuffle/producer"
	"github.com/shuffle/shuffle/recovery"
	"github.com/shuffle/shuffle/shuffled/control"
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
		Execute: func(attemptCtx context.Context, launch recovery.Action) recovery.Status {
			printLine(Event{Time: time.Now(), Launched: launch.Attempt})
			attempt := Process{p.Job, p.Node, launch.Attempt}
			status := attempt.execute(attemptCtx, worker)
			if status.State == recovery.Finished && launch.Attempt.Vertex == Maps && p.Job.Copies {
				go attempt.awaitCopies(ctx, worker)
			}
			return status
		},
		Discard: func(ctx context.Context, id recovery.Attempt) {
			if attempt := (Process{p.Job, p.Node, id}); id.Vertex == Maps {
				if err := producer.Discard(ctx, attempt.output(), attempt.task()); err != nil {
					slog.Warn("checkpoints stay until the job is deleted", "error", err)
				}
			}
		},
	})
	if err != nil {
		return err
	}
	return worker.Run(ctx)
}

// awaitCopies has a map's output copied while the next attempt has its slot.
// Without copies the output is still good, and recovery reruns it if it is lost.
func (p *Process) awaitCopies(ctx context.Context, worker *recovery.Worker) {
	holders, err := p.daemon().Commit(ctx, control.Output{MapID: p.Attempt.String()})
	if worker.Copied(p.Attempt, holders...); err != nil {
		slog.Warn("an output is short of copies", "error", err)
	}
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
