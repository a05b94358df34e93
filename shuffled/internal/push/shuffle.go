package push

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/internal/pushwire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// The most that one application can have on a daemon. A location takes about 400 bytes.
const maxOpenLocations, maxShuffles = 1 << 19, 1 << 16

var (
	errDraining = errors.New("the daemon is draining")
	errNoRoom   = errors.New("every disk is sick or below its reserve")
)

// shuffle is the open locations of one shuffle. The committed ones are just files.
type shuffle struct {
	tenant *tenant
	name   string
	// epoch is the latest coordinator's. Frontend.mu guards it.
	epoch uint32

	mu   sync.RWMutex
	open map[pushwire.LocationID]*location
	// spent has the locations that have had data. Opened again, one would commit without
	// some that was acknowledged. Those from before a restart are on the disks in recalled.
	spent    map[pushwire.LocationID]bool
	recalled map[*store.Disk]bool
}

func (s *shuffle) dir(disk *store.Disk) store.Path {
	return store.Path{Disk: disk, Name: s.tenant.dir + "/" + filesDir + "/" + s.name}
}

// find may be called on nil.
func (s *shuffle) find(id pushwire.LocationID) *location {
	if s == nil {
		return nil
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	return s.open[id]
}

func (s *shuffle) locations() []*location {
	s.mu.RLock()
	defer s.mu.RUnlock()
	return slices.Collect(maps.Values(s.open))
}

// forget requires the location's lock.
func (s *shuffle) forget(id pushwire.LocationID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.open[id].written > 0 {
		s.spent[id] = true
	}
	delete(s.open, id)
	s.tenant.open.Add(-1)
}

// recall notes the files that are on a disk already, committed or not.
func (s *shuffle) recall(disk *store.Disk) error {
	s.mu.RLock()
	done := s.recalled[disk]
	s.mu.RUnlock()
	if done {
		return nil
	}
	names, err := s.dir(disk).List()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		var id pushwire.LocationID
		if id.UnmarshalText([]byte(strings.TrimPrefix(name, "."))) == nil {
			s.spent[id] = true
		}
	}
	s.recalled[disk] = err == nil
	return err
}

// prepare returns the directories in which new locations can go.
func (s *shuffle) prepare(disks []*store.Disk) (dirs []store.Path, err error) {
	err = errNoRoom
	for _, disk := range disks {
		switch disk.Status().State {
		case control.DiskOK:
			if err = disk.Await(func() error { return cmp.Or(s.dir(disk).MakeDirs(), s.recall(disk)) }); err == nil {
				dirs = append(dirs, s.dir(disk))
			}
		case control.DiskFull:
			_ = disk.Await(func() error { return s.recall(disk) }) // It may never have had the directory.
		}
	}
	if len(dirs) == 0 {
		return nil, err
	}
	return dirs, nil
}

// shuffleFor returns the shuffle that a coordinator names, unless a later one has.
func (f *Frontend) shuffleFor(t *tenant, target pushwire.Target) (*shuffle, error) {
	if err := layout.CheckName("shuffle's name", target.Shuffle); err != nil {
		return nil, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	s := t.shuffles[target.Shuffle]
	switch {
	case s == nil && len(t.shuffles) >= maxShuffles:
		return nil, fmt.Errorf("the application has %d shuffles, which is the limit: remove some", maxShuffles)
	case s == nil:
		s = &shuffle{
			tenant: t, name: target.Shuffle,
			open: map[pushwire.LocationID]*location{}, spent: map[pushwire.LocationID]bool{}, recalled: map[*store.Disk]bool{},
		}
		t.shuffles[s.name] = s
	case target.Epoch < s.epoch:
		return nil, pushwire.ErrFenced
	}
	s.epoch = target.Epoch
	return s, nil
}

// reserve passes over a location that is spent. Its first push is then a hard split.
func (f *Frontend) reserve(t *tenant, call pushwire.Reserve) error {
	s, err := f.shuffleFor(t, call.Target)
	switch {
	case err != nil:
		return err
	case call.SplitSize < 1:
		return fmt.Errorf("the split size is %d", call.SplitSize)
	case f.draining():
		return errDraining
	case t.open.Load()+int64(len(call.Locations)) > maxOpenLocations:
		return fmt.Errorf("the application would have over %d open locations, which is the limit", maxOpenLocations)
	}
	dirs, err := s.prepare(f.cfg.Store.Disks())
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range call.Locations {
		if s.open[id] == nil && !s.spent[id] {
			dir := dirs[f.nextDisk.Add(1)%uint32(len(dirs))]
			s.open[id] = &location{shuffle: s, id: id, path: dir.Join("." + id.String()), splitSize: call.SplitSize, pool: &f.pages}
			t.open.Add(1)
		}
	}
	return nil
}

// sealShuffle answers from the directories alone. So it can be repeated, after a
// restart too, and a location that it knows nothing of is absent rather than empty.
func (f *Frontend) sealShuffle(t *tenant, target pushwire.Target) ([]pushwire.File, error) {
	s, err := f.shuffleFor(t, target)
	if err != nil {
		return nil, err
	}
	f.onEachDisk(s.locations(), f.seal)
	var all []pushwire.File
	for _, disk := range f.cfg.Store.Disks() {
		var files []pushwire.File
		err := disk.Await(func() (err error) {
			files, err = committedIn(s.dir(disk))
			return err
		})
		if err != nil { // The other disks' files still count.
			f.fail(observe.KindDisk, control.Failure{App: t.id, Map: s.name, Cause: err.Error()})
			continue
		}
		all = append(all, files...)
	}
	return all, nil
}

func committedIn(dir store.Path) (files []pushwire.File, err error) {
	sizes, err := dir.FileSizes()
	for name, size := range sizes {
		var id pushwire.LocationID
		if size > int64(len(fileHeader)) && id.UnmarshalText([]byte(name)) == nil {
			files = append(files, pushwire.File{ID: id, Size: size - int64(len(fileHeader))})
		}
	}
	return files, err
}

func (f *Frontend) deleteShuffle(t *tenant, target pushwire.Target) error {
	s, err := f.shuffleFor(t, target)
	if err != nil {
		return err
	}
	f.mu.Lock()
	delete(t.shuffles, s.name)
	f.mu.Unlock()
	f.onEachDisk(s.locations(), (*location).abandon)
	return f.cfg.Store.Remove(t.dir+"/"+filesDir, func(name string) bool { return name == s.name })
}
