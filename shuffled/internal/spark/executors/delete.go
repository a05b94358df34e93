package executors

import (
	"cmp"
	"context"
	"slices"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// Dirs returns the directories of an application's executors.
func (r *Registry) Dirs(app string) (dirs []string) {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, e := range r.byApp[app] {
		dirs = append(dirs, e.Dirs...)
	}
	slices.Sort(dirs)
	return slices.Compact(dirs)
}

// DeleteFiles deletes what Spark wrote in directories that an application had
// registered. It spares one that another application has registered too, and
// carries on past a failure.
func (r *Registry) DeleteFiles(ctx context.Context, app string, dirs []string) (failure error) {
	for _, dir := range dirs {
		place, outOfBounds := r.bounds.place(app, dir)
		r.mu.RLock()
		shared := len(r.sharers(&Executor{Registration: Registration{App: app}, places: []store.Path{place}})) > 0
		r.mu.RUnlock()
		if outOfBounds != nil || shared {
			continue
		}
		failure = cmp.Or(failure, place.Disk.AwaitWrite(func() error { return r.empty(ctx, place) }))
	}
	return failure
}

func (r *Registry) empty(ctx context.Context, dir store.Path) error {
	found, err := survey(ctx, []store.Path{dir})
	if err == nil {
		_, err = found.delete(r.cfg.Store)
	}
	return err
}

// Describe adds the executors and their usage to the status of each application that has any.
func (r *Registry) Describe(statusOf func(app string) *control.AppStatus) {
	for app, executors := range r.snapshot() {
		status := statusOf(app)
		status.Executors = len(executors)
		for _, e := range executors {
			e.Usage.AddTo(status)
		}
	}
}
