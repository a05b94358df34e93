package executors

import (
	"maps"
	"slices"
	"strings"
)

// Copies is what keeps executors' outputs on other daemons.
type Copies interface {
	// Keeps reports whether an application's outputs have copies. Its executors then stay, though their directories have gone.
	Keeps(app string) bool
	// ExecutorRegistered is called before the executor is answered.
	ExecutorRegistered(app, executor string)
}

// SetCopies is called at most once, before the registry is shared.
func (r *Registry) SetCopies(copies Copies) { r.copies = copies }

// Of returns an application's executors. Unlike Get, it does not count as a use.
func (r *Registry) Of(app string) []*Executor {
	r.mu.RLock()
	defer r.mu.RUnlock()
	return slices.Collect(maps.Values(r.byApp[app]))
}

// IndexFiles returns the names of the executor's shuffle indexes, but for those in a directory that cannot be read.
func (e *Executor) IndexFiles() (files []string) {
	for _, place := range e.places {
		if place.Disk == nil {
			continue
		}
		found := make(chan []string, 1)
		if place.Disk.Await(func() error {
			var names []string
			subDirs, _ := place.List()
			for _, subDir := range subDirs {
				inside, _ := place.Join(subDir).List()
				names = append(names, inside...)
			}
			found <- slices.DeleteFunc(names, func(name string) bool { return !strings.HasSuffix(name, "_0.index") || !blockFile.MatchString(name) })
			return nil
		}) == nil {
			files = append(files, <-found...)
		}
	}
	return files
}
