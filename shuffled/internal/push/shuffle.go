package push

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/internal/pushwire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// The most that one application can have on a daemon. A location takes about 400 bytes.
const maxOpenLocations, maxShuffles = 1 << 19, 1 << 16

var errDraining = errors.New("the daemon is draining")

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
	recalled map[*disk]bool
}

func (s *shuffle) dir(d *disk) store.Path {
	return store.Path{Disk: d.Disk, Name: s.tenant.dir + "/" + filesDir + "/" + s.name}
}

// find appends each entry's location, or nil. It may be called on nil.
func (s *shuffle) find(found []*location, entries []pushwire.Entry) []*location {
	if s == nil {
		return append(found, make([]*location, len(entries))...)
	}
	s.mu.RLock()
	defer s.mu.RUnlock()
	for _, entry := range entries {
		found = append(found, s.open[entry.Location])
	}
	return found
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
	if s.open[id].used {
		s.spent[id] = true
	}
	delete(s.open, id)
	s.tenant.open.Add(-1)
}

// recall notes the files that are on a disk already, committed or not.
func (s *shuffle) recall(d *disk) error {
	s.mu.RLock()
	done := s.recalled[d]
	s.mu.RUnlock()
	if done {
		return nil
	}
	names, err := s.dir(d).List()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, name := range names {
		var id pushwire.LocationID
		if id.UnmarshalText([]byte(strings.TrimPrefix(name, "."))) == nil {
			s.spent[id] = true
		}
	}
	s.recalled[d] = err == nil
	return err
}

// prepare returns the disks on which new locations can go.
func (f *Frontend) prepare(s *shuffle) (ready []*disk, _ error) {
	var mu sync.Mutex
	err := f.onEachDisk(func(d *disk) error {
		refusal := d.refusal()
		if d.stalled() {
			return cmp.Or(refusal, errOverdue)
		}
		err := d.await(reservePatience, func(*atomic.Int64) error {
			if refusal != nil { // It is full, and may have files from before.
				return cmp.Or(refusal, s.recall(d))
			}
			return cmp.Or(s.dir(d).MakeDirs(), s.recall(d))
		})
		if err == nil {
			mu.Lock()
			defer mu.Unlock()
			ready = append(ready, d)
		}
		return err
	})
	if len(ready) == 0 {
		return nil, fmt.Errorf("no disk takes new data: %w", err)
	}
	// A fixed order keeps the turns even.
	slices.SortFunc(ready, func(a, b *disk) int { return cmp.Compare(a.Path(), b.Path()) })
	return ready, nil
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
			open: map[pushwire.LocationID]*location{}, spent: map[pushwire.LocationID]bool{}, recalled: map[*disk]bool{},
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
	disks, err := f.prepare(s)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, id := range call.Locations {
		if s.open[id] == nil && !s.spent[id] {
			d := disks[f.nextDisk.Add(1)%uint32(len(disks))]
			s.open[id] = &location{shuffle: s, id: id, disk: d, path: s.dir(d).Join("." + id.String()), splitSize: call.SplitSize, pool: &f.pages}
			t.open.Add(1)
		}
	}
	return nil
}

// sealShuffle answers from the directories alone. So it can be repeated, after a
// restart too, and a location that it knows nothing of is absent rather than empty.
func (f *Frontend) sealShuffle(t *tenant, target pushwire.Target) (answer pushwire.Sealed, _ error) {
	s, err := f.shuffleFor(t, target)
	if err != nil {
		return answer, err
	}
	var mu sync.Mutex
	open := s.locations()
	err = f.onEachDisk(func(d *disk) error {
		unsealed := d.each(open, commitPatience, f.sealUnlessTroubled)
		files, unlisted := s.committedOn(d)
		mu.Lock()
		defer mu.Unlock()
		answer.Files = append(answer.Files, files...)
		return cmp.Or(unsealed, unlisted, d.trouble())
	})
	if err != nil { // The other disks' files still count.
		f.fail(observe.KindDisk, control.Failure{App: t.id, Map: s.name, Cause: err.Error()})
		answer.Unsure = err.Error()
	}
	return answer, nil
}

func (s *shuffle) committedOn(d *disk) ([]pushwire.File, error) {
	var files []pushwire.File
	err := d.await(d.listPatience(), func(*atomic.Int64) (err error) {
		files, err = committedIn(s.dir(d))
		return err
	})
	if err != nil {
		return nil, err
	}
	return files, nil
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
	f.abandon(s.locations())
	return f.cfg.Store.Remove(t.dir+"/"+filesDir, func(name string) bool { return name == s.name })
}
