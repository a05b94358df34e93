package executors

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"maps"
	"os"
	"regexp"
	"slices"
	"time"

	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// tidyEvery is the longest time between two passes.
const tidyEvery = 30 * time.Second

var (
	subDirName = regexp.MustCompile(`^[0-9a-f]{2,8}$`)
	// sparkFile matches what Spark's block manager writes, finished or not.
	sparkFile = regexp.MustCompile(`^(shuffle_|rdd_|broadcast_|temp_shuffle_|temp_local_|taskresult_|input-|python-stream-|cache_)`)
)

// Tidy runs until ctx ends. Spark never says that an application is over, so it
// forgets each executor whose directories have all gone. Unless sweepAfter is
// zero, it also deletes the files of an application that has neither made a
// request nor written a file for that long.
func (r *Registry) Tidy(ctx context.Context, sweepAfter time.Duration) {
	period := tidyEvery
	if sweepAfter > 0 {
		period = min(period, max(sweepAfter/4, time.Millisecond))
	}
	t := tidier{Registry: r, sweepAfter: sweepAfter}
	for {
		select {
		case <-time.After(period):
			t.pass(ctx)
		case <-ctx.Done():
			return
		}
	}
}

// tidier holds what one pass tells the next.
type tidier struct {
	*Registry
	sweepAfter time.Duration
	vanished   map[*Executor]bool
	lastActive map[string]time.Time
}

func (t *tidier) pass(ctx context.Context) {
	vanished, lastActive := map[*Executor]bool{}, map[string]time.Time{}
	var ended []*Executor
	for app, executors := range t.snapshot() {
		lastActive[app] = t.lastActive[app]
		for _, e := range executors {
			if ctx.Err() != nil {
				return
			}
			if e.used.Swap(false) {
				lastActive[app] = time.Now()
			}
			// An executor cannot register again, so one look is not trusted.
			if vanished[e] = e.hasVanished(); vanished[e] && t.vanished[e] && (t.copies == nil || !t.copies.Keeps(app)) {
				ended = append(ended, e)
			}
		}
		if t.sweepAfter > 0 && time.Since(lastActive[app]) >= t.sweepAfter {
			lastActive[app] = t.sweepIfIdle(ctx, app, executors)
		}
	}
	t.vanished, t.lastActive = vanished, lastActive
	if err := t.forget(ended); err != nil {
		t.cfg.Logger.Warn("cannot forget Spark executors whose directories have gone", "error", err)
	}
}

func (r *Registry) snapshot() map[string][]*Executor {
	r.mu.RLock()
	defer r.mu.RUnlock()
	all := make(map[string][]*Executor, len(r.byApp))
	for app, executors := range r.byApp {
		all[app] = slices.Collect(maps.Values(executors))
	}
	return all
}

// hasVanished reports whether every directory is known to be absent. One that cannot be read is not.
func (e *Executor) hasVanished() bool {
	for i, place := range e.places {
		var err error
		if place.Disk != nil {
			_, err = place.StatDir()
		} else {
			_, err = os.Lstat(e.Dirs[i])
		}
		if !errors.Is(err, fs.ErrNotExist) {
			return false
		}
	}
	return true
}

// sweepIfIdle deletes the files of an application that has made no request
// lately, unless it has written some. It returns when the idle time starts again.
func (t *tidier) sweepIfIdle(ctx context.Context, app string, executors []*Executor) time.Time {
	var dirs []store.Path
	for _, e := range executors {
		t.mu.RLock()
		shared := len(t.sharers(e)) > 0
		t.mu.RUnlock()
		for _, place := range e.places {
			if place.Disk != nil && !shared { // The last application to fall idle sweeps a shared one.
				dirs = append(dirs, place)
			}
		}
	}
	found, err := survey(ctx, dirs)
	if err == nil {
		if time.Since(found.modified) < t.sweepAfter {
			return found.modified
		}
		if t.usedLately(app) { // while we looked
			return time.Now()
		}
		err = t.sweep(app, executors, found)
	}
	if err != nil && ctx.Err() == nil {
		t.cfg.Logger.Warn("cannot sweep an idle Spark application", "app", app, "error", err)
	}
	return time.Now()
}

func (r *Registry) usedLately(app string) bool {
	r.mu.RLock()
	defer r.mu.RUnlock()
	for _, e := range r.byApp[app] {
		if e.used.Load() {
			return true
		}
	}
	return false
}

// sweep forgets the executors last, so that a sweep that is cut short is taken up again.
func (t *tidier) sweep(app string, executors []*Executor, found contents) error {
	deleted, err := found.delete(t.cfg.Store)
	if err != nil {
		return err
	}
	t.cfg.Logger.Info("swept an idle Spark application", "app", app, "executors", len(executors), "files", deleted)
	return t.forget(executors)
}

// contents is what Spark has made in some registered directories.
type contents struct {
	files    []store.Path
	dirs     []store.Path // each after those beneath it
	modified time.Time    // the latest change to any of dirs
}

func survey(ctx context.Context, dirs []store.Path) (found contents, err error) {
	for _, dir := range dirs {
		subDirs, err := found.list(dir, subDirName)
		if err = cmp.Or(err, ctx.Err()); err != nil {
			return contents{}, err
		}
		for _, subDir := range subDirs {
			files, err := found.list(subDir, sparkFile)
			if err != nil {
				return contents{}, err
			}
			found.files = append(found.files, files...)
		}
	}
	slices.Reverse(found.dirs)
	return found, nil
}

// delete returns how many files it deleted. It carries on past a failure, and returns the first.
func (c *contents) delete(s *store.Store) (int, error) {
	deleted, err := s.Unlink(c.files)
	for _, dir := range c.dirs {
		err = cmp.Or(err, dir.RemoveIfEmpty())
	}
	return deleted, err
}

// list adds dir, if it exists, and returns its entries that match.
func (c *contents) list(dir store.Path, match *regexp.Regexp) (entries []store.Path, err error) {
	names, err := dir.List()
	var info store.DirInfo
	if err == nil {
		info, err = dir.StatDir()
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	if c.dirs = append(c.dirs, dir); info.Modified.After(c.modified) {
		c.modified = info.Modified
	}
	for _, name := range names {
		if match.MatchString(name) {
			entries = append(entries, dir.Join(name))
		}
	}
	return entries, err
}
