package store

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shuffle/shuffle/format"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

const cacheBytes = 1 << 20

func openStore(t *testing.T, maxOpenFiles int) *Store {
	s, err := Open(Config{Dirs: []string{t.TempDir(), t.TempDir()}, CacheBytes: cacheBytes, MaxOpenFiles: maxOpenFiles, Logger: slog.Default()})
	rig.Check(t, err)
	t.Cleanup(s.Close)
	return s
}

// publish writes an output to the first disk under its id, in place of any that is there.
func publish(t *testing.T, s *Store, output rig.Output) {
	dir := s.disks[0].join(output.ID)
	rig.Check(t, os.RemoveAll(dir))
	rig.Check(t, os.MkdirAll(dir, 0o755))
	rig.Check(t, os.WriteFile(dir+"/data", output.Data, 0o600))
	rig.Check(t, os.WriteFile(dir+"/index", output.Index.Bytes(), 0o600))
}

func specOf(id string) Spec {
	return Spec{Index: Path{Name: id + "/index"}, Data: Path{Name: id + "/data"}, ReadIndex: format.ReadIndex}
}

func lookUp(s *Store, id string) (*Output, error) {
	if output := s.Cached([]byte(id)); output != nil {
		return output, nil
	}
	return s.Load(id, specOf(id))
}

func firstSegment(output *Output) ([]byte, error) {
	extents, err := output.Extents(0, 0)
	if err != nil {
		return nil, err
	}
	fd, err := output.Data().Acquire()
	if err != nil {
		return nil, err
	}
	defer output.Data().Release()
	segment := make([]byte, extents[0].StoredLength)
	_, err = unix.Pread(fd, segment, extents[0].Offset)
	return segment, err
}

func expectServed(t *testing.T, s *Store, want rig.Output) {
	t.Helper()
	output, err := lookUp(s, want.ID)
	var segment []byte
	if err == nil {
		segment, err = firstSegment(output)
	}
	if err != nil || !bytes.Equal(segment, want.Data[:want.Index[0].StoredLength]) {
		t.Errorf("%s: got %d bytes, %v; want %d", want.ID, len(segment), err, want.Index[0].StoredLength)
	}
}

func TestAChangeOnDiskShowsWithinASecondAndAMissIsNotCached(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := openStore(t, 10)
		if _, err := lookUp(s, "m"); !errors.Is(err, ErrMissing) {
			t.Fatalf("before it was written: %v", err)
		}
		first, second := rig.NewOutput("m", 10), rig.NewOutput("m", 20)
		publish(t, s, first)
		expectServed(t, s, first)

		publish(t, s, second)
		expectServed(t, s, first) // Nothing looked at the disk, and the old pair still belongs together.
		time.Sleep(time.Second)
		expectServed(t, s, second)

		for _, file := range []string{"m/index", "m/data"} {
			publish(t, s, second)
			time.Sleep(time.Second)
			expectServed(t, s, second)
			rig.Check(t, os.Remove(s.disks[0].join(file)))
			time.Sleep(time.Second)
			if _, err := lookUp(s, "m"); !errors.Is(err, ErrMissing) {
				t.Errorf("without %s: %v", file, err)
			}
		}
	})
}

func TestAnIdleDescriptorClosesAndNeverReopensOnAnotherGeneration(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := openStore(t, 10)
		publish(t, s, rig.NewOutput("m", 10))
		output, err := lookUp(s, "m")
		rig.Check(t, err)
		time.Sleep(2*sweepEvery + time.Millisecond)
		if open := s.Stats().OpenFiles; open != 0 {
			t.Fatalf("%d files are still open", open)
		}
		publish(t, s, rig.NewOutput("m", 20))
		if segment, err := firstSegment(output); !errors.Is(err, ErrReplaced) {
			t.Errorf("the old index read %x, %v", segment, err)
		}
	})
}

func TestAnOutputSwappedBetweenItsTwoOpensIsReadAgain(t *testing.T) {
	s := openStore(t, 10)
	replacement := rig.NewOutput("m", 20, 1)
	publish(t, s, rig.NewOutput("m", 10))
	swap := sync.OnceFunc(func() { publish(t, s, replacement) })
	spec := specOf("m")
	spec.ReadIndex = func(name string, r io.ReaderAt, size int64) (format.Index, error) {
		defer swap()
		return format.ReadIndex(name, r, size)
	}
	_, err := s.Load("m", spec)
	rig.Check(t, err)
	expectServed(t, s, replacement)
}

func TestManyReadersShareAFewDescriptors(t *testing.T) {
	const limit = 4
	s := openStore(t, limit)
	var outputs []rig.Output
	for i := range 30 {
		outputs = append(outputs, rig.NewOutput(fmt.Sprint("m", i), 100))
		publish(t, s, outputs[i])
	}
	var readers sync.WaitGroup
	for reader := range 16 {
		readers.Go(func() {
			for i := range 300 {
				expectServed(t, s, outputs[(i*reader)%len(outputs)])
				if open := s.Stats().OpenFiles; open > limit {
					t.Errorf("%d files are open", open)
				}
			}
		})
	}
	readers.Wait()
	if misses := s.Stats().Misses; misses != int64(len(outputs)) {
		t.Errorf("%d outputs were loaded %d times", len(outputs), misses)
	}
}

func liveHeap() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestTheIndexCacheStaysNearItsLimit(t *testing.T) {
	s := openStore(t, 4)
	long := "app/" + strings.Repeat("x", 200)
	publish(t, s, rig.NewOutput(long, 1))
	before := liveHeap()
	for i := range 50_000 {
		_, err := s.Load(fmt.Sprint(long, i), specOf(long))
		rig.Check(t, err)
		s.Cached(fmt.Append(nil, long, i)) // This leaves a shortcut, which must not outlive the entry.
	}
	if grown := liveHeap() - before; grown > cacheBytes*5/4 || grown < cacheBytes/2 {
		t.Errorf("a cache of %d bytes takes %d", cacheBytes, grown)
	}

	huge := rig.NewOutput("huge", 10)
	huge.Index = append(huge.Index, make(format.Index, 100_000)...)
	publish(t, s, huge)
	expectServed(t, s, huge)

	s.Forget("ap")
	if s.Stats().CachedBytes == 0 {
		t.Error("forgetting one directory dropped another whose name starts the same")
	}
	s.Forget("app")
	if cached := s.Stats().CachedBytes; cached != 0 {
		t.Errorf("%d bytes are cached after their directory was forgotten", cached)
	}
}

func TestAHungDiskHoldsFewThreadsAndSparesTheOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := openStore(t, 8)
		hung, healthy := s.disks[0], s.disks[1]
		recovered := make(chan struct{})
		var entered, refused atomic.Int32
		call := func() {
			if err := hung.enter("app"); errors.Is(err, errDiskHung) {
				refused.Add(1)
				return
			}
			entered.Add(1)
			<-recovered
			hung.leave()
		}
		for range 10 {
			go call()
		}
		synctest.Wait()
		rig.Check(t, healthy.enter("app"))
		healthy.leave()
		time.Sleep(maxDiskWait + time.Second)
		if entered.Load() != 2 || refused.Load() != 8 {
			t.Errorf("%d calls are in flight, and %d gave up", entered.Load(), refused.Load())
		}

		go call()
		synctest.Wait()
		close(recovered)
		synctest.Wait()
		if entered.Load() != 3 || hung.Status().Calls != 0 {
			t.Errorf("after recovery %d calls were made, and %d are counted", entered.Load(), hung.Status().Calls)
		}
	})
}

func TestBothWaysOfOpeningRefuseLinks(t *testing.T) {
	root, err := filepath.EvalSymlinks(t.TempDir())
	rig.Check(t, err)
	rig.Check(t, os.MkdirAll(root+"/a/b", 0o755))
	rig.Check(t, os.WriteFile(root+"/a/b/file", nil, 0o600))
	rig.Check(t, os.Symlink("b", root+"/a/link"))
	rig.Check(t, os.Symlink("file", root+"/a/b/link"))
	for _, open := range []func(string, string, int) (int, error){openBeneath, openByWalking} {
		for name, want := range map[string]error{"a/b/file": nil, "a/link/file": unix.ELOOP, "a/b/link": unix.ELOOP, "a/c/file": unix.ENOENT} {
			fd, err := open(root, name, unix.O_RDONLY)
			if err == nil {
				unix.Close(fd)
			}
			if err != want {
				t.Errorf("%s: got %v, want %v", name, err, want)
			}
		}
	}
	if _, _, err := (&Disk{path: root + "/a/b"}).openFile("../b/file"); !errors.Is(err, os.ErrInvalid) {
		t.Errorf("a name with .. gave %v", err)
	}
}
