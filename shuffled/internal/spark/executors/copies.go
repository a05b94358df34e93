package executors

import (
	"maps"
	"slices"
	"strings"
)

// KeepWhile keeps an executor whose directories have gone for as long as keep says
// that its application's outputs have copies. It is called before the registry is shared.
func (r *Registry) KeepWhile(keep func(app string) bool) { r.keep = keep }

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
