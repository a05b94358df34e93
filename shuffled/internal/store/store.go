// Package store finds map outputs in the local directories, and keeps their
// indexes in memory and their data files open, both within bounds. It knows no
// engine's layout or index format: a front end supplies those in a [Spec].
package store

import (
	"errors"
	"fmt"
	"hash/maphash"
	"log/slog"
	"path"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dgraph-io/ristretto/v2"
	"golang.org/x/sync/singleflight"
)

const (
	// trustFor is how long an output is served without a look at its names on disk.
	trustFor = 900 * time.Millisecond
	// sweepEvery closes a descriptor one to two periods after its last use, so
	// that a deleted file frees its space.
	sweepEvery = 2 * time.Second
	// maxCallsPerDisk is deep enough to fill a fast device's queue.
	maxCallsPerDisk = 64
)

// Config holds the store's directories and bounds.
type Config struct {
	// Dirs are created if absent, and must not overlap.
	Dirs []string
	// CacheBytes bounds the memory of cached indexes.
	CacheBytes int64
	// MaxOpenFiles bounds the descriptor table. It is raised to two for each directory.
	MaxOpenFiles int
	Logger       *slog.Logger
}

// Store is safe for concurrent use.
type Store struct {
	disks []*Disk
	table table
	cache *ristretto.Cache[uint64, *Output]
	seed  maphash.Seed
	loads singleflight.Group
	epoch time.Time
	// copies is nil in a daemon without peers.
	copies Copies

	shortcuts shortcuts

	hits, misses atomic.Int64

	stop    chan struct{}
	sweeper sync.WaitGroup
}

// Open returns a store over the directories.
func Open(cfg Config) (*Store, error) {
	paths, err := prepareDirs(cfg.Dirs, func(err error) { cfg.Logger.Warn("a local directory is unusable", "error", err) })
	if err != nil {
		return nil, err
	}
	const countersPerEntry = 10 // ristretto's advice
	s := &Store{seed: maphash.MakeSeed(), epoch: time.Now(), stop: make(chan struct{})}
	s.cache, err = ristretto.NewCache(&ristretto.Config[uint64, *Output]{
		MaxCost:            cfg.CacheBytes,
		NumCounters:        countersPerEntry * max(cfg.CacheBytes/typicalCost, 1),
		BufferItems:        64,
		IgnoreInternalCost: true, // Output.cost includes it.
		OnExit:             s.shortcuts.remove,
	})
	if err != nil {
		return nil, fmt.Errorf("index cache: %w", err)
	}
	s.table.limit = max(cfg.MaxOpenFiles, 2*len(paths))
	maxCalls := min(maxCallsPerDisk, s.table.limit/(2*len(paths)))
	for _, dir := range paths {
		s.disks = append(s.disks, &Disk{path: dir, maxCalls: int32(maxCalls)})
	}
	s.sweeper.Go(s.sweep)
	return s, nil
}

// Close releases everything. No other call may be under way.
func (s *Store) Close() {
	close(s.stop)
	s.sweeper.Wait()
	s.cache.Close()
	s.table.closeIf(func(*File) bool { return true })
}

func (s *Store) sweep() {
	ticker := time.NewTicker(sweepEvery)
	defer ticker.Stop()
	for {
		select {
		case <-ticker.C:
			s.table.closeIdle()
		case <-s.stop:
			return
		}
	}
}

// Disks returns the local directories, in the order in which they are searched.
func (s *Store) Disks() []*Disk { return s.disks }

// MaxDescriptors returns the descriptors to set aside for the store: the
// table's, and those that calls in flight hold for a moment.
func (s *Store) MaxDescriptors() int {
	return s.table.limit + 2*len(s.disks)*int(s.disks[0].maxCalls)
}

// Cached returns the output that was loaded under key, or nil if the caller
// must [Store.Load] it. It checks the files on disk at most about once a
// second, and otherwise makes no system call and allocates nothing.
func (s *Store) Cached(key []byte) *Output {
	hash, now := maphash.Bytes(s.seed, key), s.now()
	output := s.shortcuts.slot(hash).Load()
	if output == nil || output.key != string(key) || now >= output.data.trusted.Load() {
		if output = s.lookUp(hash, key, now); output == nil {
			return nil
		}
		s.shortcuts.add(output)
	}
	s.hits.Add(1)
	return output
}

func (s *Store) lookUp(hash uint64, key []byte, now int64) *Output {
	output, ok := s.cache.Get(hash)
	if !ok || output.key != string(key) { // ristretto compares only hashes.
		return nil
	}
	if now >= output.data.trusted.Load() {
		if !output.indexFile.unchanged() || !output.data.unchanged() {
			s.cache.Del(hash)
			return nil
		}
		output.data.trusted.Store(now + int64(trustFor))
	}
	return output
}

// Load reads an output from the disks, once however many ask at the same time,
// and offers it to the cache under key. One key must always go with one spec.
// The error is [ErrMissing], a damaged index, or a failure to read.
func (s *Store) Load(key string, spec Spec) (*Output, error) {
	load := func() (any, error) {
		if output := s.Cached([]byte(key)); output != nil {
			return output, nil // A load ended after the caller looked.
		}
		s.misses.Add(1)
		output, err := s.readOrRestore(spec)
		if err == nil {
			output.key, output.hash = key, maphash.String(s.seed, key)
			s.cache.Set(output.hash, output, output.cost())
			s.cache.Wait() // Until then, the next caller would load it again.
		}
		return output, err
	}
	output, err, shared := s.loads.Do(key, load)
	if shared && errors.Is(err, ErrMissing) {
		// That search may have begun before the caller heard of the output. The next one cannot have.
		output, err, _ = s.loads.Do(key, load)
	}
	return output.(*Output), err
}

// Forget drops what is held for the data files beneath dir, which is relative to the local directories.
func (s *Store) Forget(dir string) {
	s.forget(func(f *File) bool { return within(f.name, dir) })
}

// ForgetFile drops what is held for one data file.
func (s *Store) ForgetFile(data Path) {
	s.forget(func(f *File) bool { return f.disk == data.Disk && f.name == data.Name })
}

// ForgetDirs drops what is held for the data files beneath any of dirs, in one pass over the cache.
func (s *Store) ForgetDirs(dirs map[Path]bool) {
	if len(dirs) == 0 {
		return
	}
	s.forget(func(f *File) bool {
		for name := f.name; name != "."; {
			if name = path.Dir(name); dirs[Path{Disk: f.disk, Name: name}] {
				return true
			}
		}
		return false
	})
}

func (s *Store) forget(match func(*File) bool) {
	var hashes []uint64
	s.cache.IterValues(func(output *Output) (stop bool) {
		if match(output.data) {
			hashes = append(hashes, output.hash)
		}
		return false
	})
	for _, hash := range hashes {
		s.cache.Del(hash)
	}
	s.cache.Wait()
	s.table.closeIf(match)
}

func (s *Store) now() int64 { return int64(time.Since(s.epoch)) }

// Stats is a reading of the store's counters.
type Stats struct {
	Hits, Misses int64
	CachedBytes  int64
	OpenFiles    int
}

// Stats returns the counters.
func (s *Store) Stats() Stats {
	return Stats{
		Hits:        s.hits.Load(),
		Misses:      s.misses.Load(),
		CachedBytes: s.cache.MaxCost() - s.cache.RemainingCost(),
		OpenFiles:   s.table.size(),
	}
}
