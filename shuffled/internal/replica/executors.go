package replica

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/shuffle/shuffle/shuffled/internal/ledger"
)

// ExecutorRegistered tells the peers at once of an executor that takes the place of one that they know, as in an
// application's next attempt. Otherwise a daemon that replaced this one would serve the earlier executor's outputs as its.
func (r *Keeper) ExecutorRegistered(app, id string) {
	if slices.ContainsFunc(r.ledger.App(app).Executors, func(e *ledger.Executor) bool { return e.Home == r.self && e.ID == id }) {
		r.publishExecutors(app)
	}
}

// publishExecutors lets a daemon that takes this one's place serve the application's executors.
func (r *Keeper) publishExecutors(id string) {
	defer r.locks.lock(key{id, "executors/"})()
	here := r.cfg.Spark.Registrations(id)
	if len(here) == 0 {
		return
	}
	for _, known := range r.ledger.App(id).Executors {
		if data := here[known.ID]; known.Home == r.self && (bytes.Equal(data, known.Data) || bytes.Equal(data, r.restoredAs(id, known.ID))) {
			delete(here, known.ID)
		}
	}
	app := r.cfg.Apps.Get([]byte(id))
	for executor, data := range here {
		record, err := r.ledger.Write(ledger.Record{
			App: id, MemoryOnly: app != nil && app.MemoryOnly, Executor: &ledger.Executor{ID: executor, Home: r.self, Data: data},
		})
		if err != nil {
			r.report("an executor was not passed on", kindState, key{App: id}, err)
			return
		}
		r.ledger.Spread(r.ctx, record)
	}
}

func (r *Keeper) restoredAs(app, executor string) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.use(app).restored[executor]
}

// restoreExecutors registers, once, those that had registered at this address.
// A peer that was behind may have told of an earlier one, which then gives way.
func (r *Keeper) restoreExecutors(id string, executors []*ledger.Executor) (failures error) {
	for _, executor := range executors {
		if executor.Home != r.self {
			continue
		}
		earlier := r.restoredAs(id, executor.ID)
		if bytes.Equal(earlier, executor.Data) {
			continue
		}
		if here := r.cfg.Spark.Registrations(id)[executor.ID]; here == nil || bytes.Equal(here, earlier) {
			if err := r.cfg.Spark.Restore(executor.Data); err != nil {
				failures = errors.Join(failures, fmt.Errorf("executor %s: %w", executor.ID, err))
			}
		}
		r.mu.Lock()
		r.use(id).restored[executor.ID] = executor.Data
		r.mu.Unlock()
	}
	return failures
}
