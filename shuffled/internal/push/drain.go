package push

import (
	"sync/atomic"

	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// holdings counts the pushed files. Only a coordinator knows which have another
// copy, so a drain waits for all of them to be removed.
type holdings struct {
	files, bytes atomic.Int64
	// batches is how many had been stored when the count began. One more makes it out of date.
	batches int64
}

func (f *Frontend) draining() bool { return f.cfg.Cluster != nil && f.cfg.Cluster.Draining() }

// survey commits the open locations, and counts what the daemon then holds.
func (f *Frontend) survey() {
	held := &holdings{batches: f.batches.Load()}
	f.onLocations(f.writableLocations(), commitPatience, f.sealUnlessTroubled)
	held.files.Store(int64(len(f.openLocations())))
	err := f.onEachDisk(func(d *disk) error {
		return d.await(d.listPatience(), func(steps *atomic.Int64) error {
			f.count(d, held, steps)
			return nil
		})
	})
	if err != nil {
		held = nil
	}
	f.surveyed.Store(held)
}

func (f *Frontend) count(d *disk, held *holdings, steps *atomic.Int64) {
	for _, app := range f.cfg.Apps.List() {
		root := store.Path{Disk: d.Disk, Name: app.Dir}.Join(filesDir)
		shuffles, _ := root.List() // What cannot be read is past saving.
		for _, name := range shuffles {
			committed, _ := committedIn(root.Join(name))
			for _, file := range committed {
				held.files.Add(1)
				held.bytes.Add(file.Size)
			}
			steps.Add(1)
		}
	}
}

func (f *Frontend) sole() (files int, bytes int64, counted bool) {
	held := f.surveyed.Load()
	if held == nil || held.batches != f.batches.Load() {
		return 0, 0, false
	}
	return int(held.files.Load()), held.bytes.Load(), true
}
