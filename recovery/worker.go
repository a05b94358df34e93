package recovery

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"
)

// WorkerConfig describes a node's worker. Every field is required.
type WorkerConfig struct {
	// Node is the node's name, unique in the job.
	Node string
	// Slots is how many attempts it runs at once, not counting killed ones that have yet to return.
	Slots int
	// Finder finds the master. Attempts should share it, to ask for their inputs.
	Finder *Finder
	// Send carries a report to [Master.Heartbeat] at an address.
	Send func(ctx context.Context, address string, report Report) (Orders, error)
	// Execute runs an attempt, on a goroutine of its own, and returns how it
	// ended. The status replaces that of the last [Worker.Update], and need not
	// name the attempt. The context ends when the attempt is killed or the worker stops.
	Execute func(ctx context.Context, launch Action) Status
}

// Worker is a node's end of the heartbeat. It remembers what the node has run,
// so it keeps working while there is no master, and can tell the next one. It
// is safe for concurrent use.
type Worker struct {
	config WorkerConfig
	// news makes the next report go out at once.
	news chan struct{}

	mu   sync.Mutex
	runs map[Attempt]*run
	// all has every run in order of launch, and current those to report next:
	// the running, and those whose end no master has acknowledged.
	all, current  []*run
	fetchFailures []FetchFailure
}

type run struct {
	status Status
	kill   context.CancelFunc
}

// NewWorker returns a worker that is ready to [Worker.Run].
func NewWorker(config WorkerConfig) (*Worker, error) {
	if config.Node == "" || config.Slots < 1 || config.Finder == nil || config.Send == nil || config.Execute == nil {
		return nil, fmt.Errorf("%w: a worker needs Node, Slots, Finder, Send and Execute", ErrConfig)
	}
	if err := config.Finder.validate(); err != nil {
		return nil, err
	}
	return &Worker{config: config, news: make(chan struct{}, 1), runs: map[Attempt]*run{}}, nil
}

// Update replaces the whole status of a running attempt, for the next heartbeat.
// The state in the status is ignored, and its slices must not be changed later.
func (w *Worker) Update(status Status) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if r := w.runs[status.Attempt]; r != nil && r.status.State == Running {
		r.status, r.status.State = status, Running
	}
}

// FetchFailed reports a fetch failure at once.
func (w *Worker) FetchFailed(failure FetchFailure) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.fetchFailures = append(w.fetchFailures, failure)
	w.hurry()
}

func (w *Worker) hurry() {
	select {
	case w.news <- struct{}{}:
	default:
	}
}

// Run sends heartbeats and executes attempts until the job or the context
// ends, and waits for the attempts to return. It returns nil if the job
// succeeded. It looks for a master for as long as the context lasts. Call it once.
func (w *Worker) Run(ctx context.Context) error {
	var executing sync.WaitGroup
	defer executing.Wait()
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	ticker := time.NewTicker(w.config.Finder.heartbeat())
	defer ticker.Stop()

	var epoch Epoch
	for full := true; ; {
		var report Report
		var orders Orders
		err := w.config.Finder.Call(ctx, func(ctx context.Context, address string) (_ Epoch, err error) {
			report = w.report(full)
			orders, err = w.config.Send(ctx, address, report)
			return orders.Epoch, err
		})
		switch {
		case err != nil:
			return err
		case orders.Error != "" && !orders.Done:
			return fmt.Errorf("the master refused a report: %s", orders.Error)
		case orders.Error != "":
			return fmt.Errorf("%w: %s", ErrJobFailed, orders.Error)
		case orders.Done:
			return nil
		}
		// A new master may not ask, if it has had a full report that was delayed.
		full = orders.Epoch != epoch && !full || slices.ContainsFunc(orders.Actions, func(a Action) bool { return a.Verb == Rejoin })
		if epoch = orders.Epoch; full {
			w.hurry()
		} else {
			w.acknowledge(report)
			w.obey(ctx, orders.Actions, &executing)
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-w.news:
		case <-ticker.C:
		}
	}
}

func (w *Worker) report(full bool) Report {
	_, epoch := w.config.Finder.latest()
	w.mu.Lock()
	defer w.mu.Unlock()
	report := Report{Node: w.config.Node, Epoch: epoch, Slots: w.config.Slots, Full: full, FetchFailures: slices.Clone(w.fetchFailures)}
	runs := w.current
	if full {
		runs = w.all
	}
	for _, r := range runs {
		report.Attempts = append(report.Attempts, r.status)
	}
	return report
}

func (w *Worker) acknowledge(report Report) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.fetchFailures = w.fetchFailures[len(report.FetchFailures):]
	for _, status := range report.Attempts {
		if status.State != Running {
			w.current = without(w.current, w.runs[status.Attempt])
		}
	}
}

func (w *Worker) obey(ctx context.Context, actions []Action, executing *sync.WaitGroup) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, action := range actions {
		switch r := w.runs[action.Attempt]; {
		case action.Verb == Kill && r != nil:
			r.kill()
		case action.Verb == Launch && r == nil:
			ctx, kill := context.WithCancel(ctx)
			r = &run{status: Status{Attempt: action.Attempt, State: Running}, kill: kill}
			w.runs[action.Attempt], w.all, w.current = r, append(w.all, r), append(w.current, r)
			executing.Go(func() { w.execute(ctx, r, action) })
		}
	}
}

func (w *Worker) execute(ctx context.Context, r *run, launch Action) {
	defer r.kill()
	status := w.config.Execute(ctx, launch)
	status.Attempt = launch.Attempt
	switch {
	case status.State == Finished:
	case ctx.Err() != nil:
		status.State = Killed
	case status.State != Failed && status.State != Fatal && status.State != Killed:
		status.State, status.Error = Fatal, fmt.Sprintf("Execute returned the state %q, which is not an end", status.State)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	r.status = status
	w.hurry()
}
