package push

import "github.com/shuffle/shuffle/shuffled/internal/store"

// holdings counts the pushed files. Only a coordinator knows which have another
// copy, so a drain waits for all of them to be removed.
type holdings struct {
	files int
	bytes int64
	// batches is how many had been stored when the count began. One more makes it out of date.
	batches int64
}

func (f *Frontend) draining() bool { return f.cfg.Cluster != nil && f.cfg.Cluster.Draining() }

// survey commits the open locations, and counts what the daemon then holds.
func (f *Frontend) survey() {
	held := &holdings{batches: f.batches.Load()}
	f.onEachDisk(f.writableLocations(), f.seal)
	held.files = len(f.openLocations())
	for _, app := range f.cfg.Apps.List() {
		for _, disk := range f.cfg.Store.Disks() {
			root := store.Path{Disk: disk, Name: app.Dir}.Join(filesDir)
			shuffles, _ := root.List() // What cannot be read is past saving.
			for _, name := range shuffles {
				committed, _ := committedIn(root.Join(name))
				for _, file := range committed {
					held.files, held.bytes = held.files+1, held.bytes+file.Size
				}
			}
		}
	}
	f.surveyed.Store(held)
}

func (f *Frontend) sole() (files int, bytes int64, counted bool) {
	held := f.surveyed.Load()
	if held == nil || held.batches != f.batches.Load() {
		return 0, 0, false
	}
	return held.files, held.bytes, true
}
