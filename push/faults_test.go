package push_test

import (
	"bytes"
	"errors"
	"fmt"
	"hash/crc32"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/shuffle/shuffle/fetcher"
	"github.com/shuffle/shuffle/internal/pushwire"
	"github.com/shuffle/shuffle/push"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/server"
)

var errCut = errors.New("cut by the test")

func isPush(p []byte) bool { return bytes.Contains(p, []byte(" batch ")) }

func TestAMapDoesNotEndWhileARetryIsInFlight(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 2}).job(1, 1)
	j.SplitSize = 1 // Each batch closes its location, so the others of its request are resent.
	var sends atomic.Int32
	held, release := make(chan struct{}), make(chan struct{})
	a := j.start(j.tapped(tap{beforeWrite: func(_ string, p []byte) error {
		if !isPush(p) || sends.Add(1) < 4 {
			return nil
		}
		if sends.Load() == 4 {
			close(held)
		}
		<-release
		return errCut
	}}), 0, 0).push(8, 100)
	ended := make(chan error, 1)
	go func() { ended <- a.Commit() }()
	<-held
	if _, ok := errors.AsType[*push.RerunError](j.Commit(t.Context(), j.Name)); !ok || len(ended) > 0 {
		t.Error("the map ended while a retry was in flight")
	}
	close(release)
	if err := <-ended; err == nil || !strings.Contains(err.Error(), errCut.Error()) {
		t.Errorf("the map ends with %v", err)
	}
	again := j.start(j.Client, 0, 1).push(8, 100).commit()
	j.commit()
	j.expect(again)
}

func TestABatchThatIsStoredTwiceIsDeliveredOnce(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 1}).job(2, 1)
	var dropped atomic.Bool
	a := j.start(j.tapped(tap{afterRead: func(_ string, lastWrite []byte) error {
		if bytes.Contains(lastWrite, []byte("batch 40\n")) && !dropped.Swap(true) {
			return errCut
		}
		return nil
	}}), 0, 0).push(40, 32<<10).push(1, 100).commit()
	after := j.start(j.Client, 1, 0).push(1, 100).commit() // so that the reader must pass the duplicate
	j.commit()
	var stored []byte
	for _, path := range j.daemons[0].committed(j.Name) {
		data, err := os.ReadFile(path)
		check(t, err)
		stored = append(stored, data...)
	}
	if n := bytes.Count(stored, payloadOf(a.pushed[40], 100)); n != 2 {
		t.Errorf("the last batch is stored %d times", n)
	}
	j.expect(a, after)
}

func TestADeadDaemonWithManyPartitionsCostsAFewCalls(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 2}).job(1, 20_000)
	var revives atomic.Int32
	a := j.start(j.tapped(tap{beforeWrite: func(_ string, p []byte) error {
		if bytes.Contains(p, []byte(`"spent"`)) {
			revives.Add(1)
		}
		return nil
	}}), 0, 0)
	j.daemons[0].stop()
	_, err := a.push(1, 0).Finish()
	check(t, err)
	if stored := j.daemons[1].status().Protocols["push"].Segments; revives.Load() != 1 || stored != 20_000 {
		t.Errorf("%d revives, and %d batches stored", revives.Load(), stored)
	}
	_ = j.Remove(t.Context(), j.Name) // It spares writing the files, and reports the dead daemon.
}

func TestAWriterWaitsWhenItsWindowIsFull(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 1}).job(1, 4)
	var pushed, atRelease atomic.Int32
	release := make(chan struct{})
	a := j.start(j.tapped(tap{afterRead: func(_ string, lastWrite []byte) error {
		if len(lastWrite) == 16 { // the signature that ends a large frame
			<-release
		}
		return nil
	}}), 0, 0)
	const size, inWindow = 4 << 10, 16
	var pusher sync.WaitGroup
	pusher.Go(func() {
		for pushed.Load() < 100 && a.tryPush(1, size) == nil {
			pushed.Add(4)
		}
	})
	eventually(t, "the window is stored", func() bool { return j.daemons[0].status().Protocols["push"].Segments >= inWindow })
	atRelease.Store(pushed.Load())
	close(release)
	if pusher.Wait(); atRelease.Load() > inWindow {
		t.Errorf("%d batches were taken with no acknowledgement", atRelease.Load())
	}
	a.commit()
	j.commit()
	j.expect(a)
}

func TestAPartlySplitMergedPushStillReachesTheReplica(t *testing.T) {
	t.Parallel()
	for stopped := range 2 {
		j := newRig(t, options{daemons: 2, copies: 2}).job(2, 6)
		j.SplitSize = 4 << 10
		merged, filler := j.start(j.Client, 0, 0), j.start(j.Client, 1, 0)
		filler.pushed = []string{"partition 0 map 1 attempt 0 "}
		check(t, filler.Push(0, payloadOf(filler.pushed[0], 8<<10)))
		filler.commit()
		if len(j.daemons[0].committed(j.Name)) != 1 {
			t.Fatal("a location of twice the split size is still open")
		}
		merged.push(1, 100).commit()
		j.commit()
		j.daemons[stopped].stop()
		j.expect(merged, filler)
	}
}

func TestARestartedDaemonDoesNotCommitWhatItHasLost(t *testing.T) {
	t.Parallel()
	for copies := 1; copies <= 2; copies++ {
		j := newRig(t, options{daemons: copies, copies: copies, processes: true}).job(2, 2)
		// The large batches are on the disk, and the small ones in memory.
		before := j.start(j.Client, 0, 0).push(1, 40<<10).push(1, 100).commit()
		j.daemons[0].stop()
		j.daemons[0].start()
		after := j.start(j.Client, 1, 0).push(1, 100).commit()
		if err := j.Commit(t.Context(), j.Name); copies == 1 {
			if rerun, ok := errors.AsType[*push.RerunError](err); !ok || !slices.Equal(rerun.Maps, []int{0}) {
				t.Fatalf("commit gives %v", err)
			}
			before = j.start(j.Client, 0, 1).push(2, 100).commit()
		}
		j.commit()
		j.expect(before, after)
	}
}

func TestAnOrderlyRestartLosesNothing(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 1}).job(2, 3)
	done, running := j.start(j.Client, 0, 0).push(3, 100).commit(), j.start(j.Client, 1, 0).push(100, 1000)
	j.daemons[0].stop()
	j.daemons[0].start()
	running.push(3, 100).commit()
	j.commit()
	j.expect(done, running)
}

func TestCommittedDataSurvivesAKill(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 1, processes: true}).job(1, 3)
	a := j.start(j.Client, 0, 0).push(3, 100).commit()
	j.commit()
	j.daemons[0].stop()
	j.daemons[0].start()
	j.expect(a)
	j.commit()
}

func TestWithTwoCopiesAKillAtAnyStageLeavesTheOutputExact(t *testing.T) {
	t.Parallel()
	for _, stage := range []string{"push", "commit", "read"} {
		t.Run(stage, func(t *testing.T) {
			t.Parallel()
			j := newRig(t, options{daemons: 3, copies: 2, processes: true}).job(3, 6)
			victim := j.daemons[1]
			var maps sync.WaitGroup
			var winners []*attempt
			killed := make(chan struct{})
			for m := range j.Maps {
				a := j.start(j.Client, m, 0)
				winners = append(winners, a)
				maps.Go(func() {
					err := a.tryPush(24, 16<<10)
					for more := stage == "push"; more && err == nil; {
						select {
						case <-killed:
							more = false
						case <-time.After(time.Millisecond):
						}
						err = a.tryPush(1, 2<<10)
					}
					if err = errors.Join(err, a.Commit()); err != nil {
						t.Error(err)
					}
				})
			}
			if stage == "push" {
				eventually(t, "pushes arrive", func() bool { return victim.status().Protocols["push"].Segments > 20 })
				victim.stop()
				close(killed)
			}
			maps.Wait()
			if stage == "commit" {
				// A file is committed by a link under its name, and an unlink of the one with a dot.
				killAtFirstUnlink(t, victim.process.Process, victim.dir(j.Name))
			}
			if j.commit(); stage == "commit" {
				if files := victim.committed(j.Name); len(files) != 1 {
					t.Fatalf("the kill should come after the first of four files, and these are committed: %v", files)
				}
			}
			var failedTries, arrived int
			got, err := batchesOf(t.Context(), j.fetcher(func(c *fetcher.Config) {
				c.OnFailure = func(f *fetcher.Failure) { t.Error(f) }
				c.OnTry = func(try fetcher.Try) {
					if try.Failure != nil {
						failedTries++
					}
				}
			}), func() {
				if arrived++; arrived == 10 {
					victim.stop()
				}
			})
			if expectBatches(t, got, err, winners...); stage == "read" && failedTries == 0 {
				t.Error("the kill came too late to matter")
			}
		})
	}
}

func TestWritersMoveOffADiskThatFills(t *testing.T) {
	t.Parallel()
	for name, reserve := range map[string]int64{"below its reserve": 8 << 20, "out of space": -1} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			// With three daemons, the full one is the primary of some locations and the replica of others.
			j := newRig(t, options{daemons: 3, copies: 2, processes: true, smallDisks: true, configure: func(c *server.Config) {
				c.DiskReserve, c.DiskProbeInterval = reserve, time.Hour
			}}).job(3, 6)
			full := j.daemons[0]
			early, single, merged := j.start(j.Client, 0, 0).push(1, 40<<10).push(2, 5000).commit(), j.start(j.Client, 1, 0), j.start(j.Client, 2, 0)
			if reserve > 0 {
				check(t, os.WriteFile(full.root()+"/filler", make([]byte, 9<<20), 0o600))
				eventually(t, "the disk is seen to be full", func() bool { return full.status().Disks[0].State == control.DiskFull })
			} else if os.WriteFile(full.root()+"/filler", make([]byte, 17<<20), 0o600) == nil {
				t.Fatal("the disk does not fill")
			}
			stored := full.status().Protocols["push"].Segments
			single.push(2, 64<<10).commit()
			merged.push(10, 500).commit()
			j.commit()
			j.expect(early, single, merged)
			files, since := full.committed(j.Name), full.status().Protocols["push"].Segments-stored
			if reserve > 0 && (since > 0 || len(files) != 4) {
				t.Errorf("the full disk took %d more batches, and committed %d files", since, len(files))
			}
			if slices.ContainsFunc(files, func(path string) bool { return reserve < 0 && strings.HasSuffix(path, "-0") }) {
				t.Errorf("a copy whose write failed is committed: %v", files)
			}
		})
	}
}

// stored makes a committed file by hand, with batches of map 0 in the given order.
func stored(t *testing.T, d *daemon, order []int, damage func(data []byte) []byte) pushwire.Copy {
	data := []byte("SHFPUSH\x01")
	for _, batch := range order {
		payload := payloadOf(batchName(batch), 50<<10)
		data = pushwire.AppendBatch(data, pushwire.Header{Batch: uint32(batch), RawLength: uint32(len(payload)), BodySum: crc32.ChecksumIEEE(payload)}, payload)
	}
	size := int64(len(data) - 8)
	if damage != nil {
		data = damage(data)
	}
	check(t, os.MkdirAll(d.dir("s"), 0o700))
	if data != nil {
		check(t, os.WriteFile(d.dir("s")+"/0-0-0-0", data, 0o600))
	}
	return pushwire.Copy{Host: d.config.Listen, Size: size}
}

func batchName(batch int) string { return fmt.Sprintf("partition 0 map 0 attempt 0 batch %d", batch) }

func TestAReaderFailsOverToTheGoodCopyOrNamesTheMap(t *testing.T) {
	t.Parallel()
	const batchSize = 50<<10 + pushwire.HeaderSize
	forward, backward := []int{0, 1, 2, 3, 4, 5, 6, 7, 8, 9}, []int{9, 8, 7, 6, 5, 4, 3, 2, 1, 0}
	flip := func(at int) func([]byte) []byte {
		return func(data []byte) []byte {
			data[at] ^= 1
			return data
		}
	}
	secondChunk := 8 + 7*batchSize
	for name, test := range map[string]struct {
		damage  func([]byte) []byte
		replica []int
		want    fetcher.Kind
		tries   int
	}{
		"a damaged body":               {damage: flip(secondChunk + 1000), replica: backward},
		"a damaged name":               {damage: flip(secondChunk + 19), replica: backward},
		"a damaged length":             {damage: flip(secondChunk + 25), replica: backward},
		"a file cut short":             {damage: func(data []byte) []byte { return data[:secondChunk] }, replica: backward},
		"a file that is gone":          {damage: func([]byte) []byte { return nil }, replica: backward},
		"a duplicate at the end":       {damage: flip(secondChunk), replica: []int{9, 8, 7, 7, 9, 9}},
		"an empty replica":             {damage: flip(secondChunk), replica: []int{}, want: fetcher.KindMissing},
		"a replica that lacks a batch": {damage: flip(secondChunk), replica: []int{9, 7, 7}, want: fetcher.KindMissing},
		"no replica":                   {damage: flip(secondChunk), want: fetcher.KindCorrupt, tries: 3},
		"a later release's file":       {damage: func(data []byte) []byte { return flip(7)(data) }, want: fetcher.KindUnreadable, tries: 3},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, options{daemons: 2})
			location := pushwire.Readable{Copies: []pushwire.Copy{stored(t, r.daemons[0], forward, test.damage)}}
			if test.replica != nil {
				location.Copies = append(location.Copies, stored(t, r.daemons[1], test.replica, nil))
			}
			manifest := pushwire.Manifest{
				Shuffle: "s", Codec: "none", Partitions: 1, Locations: []pushwire.Readable{location},
				Winners: []pushwire.Attempt{{}, {Map: 1}}, Counts: []uint32{10, 0},
			}
			var failures []*fetcher.Failure
			f := r.fetcherOf(manifest.Bytes(), func(c *fetcher.Config) {
				c.OnFailure = func(f *fetcher.Failure) { failures = append(failures, f) }
			})
			got, err := batchesOf(t.Context(), f, nil)
			if test.want == "" {
				all := new(attempt)
				for _, batch := range forward {
					all.pushed = append(all.pushed, batchName(batch))
				}
				if expectBatches(t, got, err, all); len(failures) > 0 {
					t.Error(failures)
				}
				return
			}
			if !errors.Is(err, fetcher.ErrIncomplete) || !errors.Is(err, test.want) || len(failures) != 1 {
				t.Fatalf("got %v, and callbacks %v", err, failures)
			}
			if got, left := failures[0], f.Outstanding(); got.Input.Task != 0 || got.Side != fetcher.SideProducer || got.Tries != test.tries || len(left) != 1 || left[0].Failure != got {
				t.Errorf("got %+v, with %+v outstanding", got, left)
			}
		})
	}
}

func TestAMapThatAReaderCannotGetIsRejectedAndRunAgain(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 1}).job(3, 1)
	kept := j.start(j.Client, 0, 0).push(2, 100).commit()
	j.start(j.Client, 1, 0).push(2, 100).commit()
	j.start(j.Client, 2, 0).push(2, 100).commit()
	j.commit()
	path := j.daemons[0].committed(j.Name)[0]
	data, err := os.ReadFile(path)
	check(t, err)
	check(t, os.WriteFile(path, bytes.Replace(data, []byte("map 1"), []byte("map X"), 1), 0o600))

	var failures []*fetcher.Failure
	_, err = batchesOf(t.Context(), j.fetcher(func(c *fetcher.Config) {
		c.OnFailure = func(f *fetcher.Failure) { failures = append(failures, f) }
	}), nil)
	if !errors.Is(err, fetcher.KindCorrupt) || len(failures) != 2 {
		t.Fatalf("got %v, and callbacks %v", err, failures)
	}
	winners := []*attempt{kept}
	for _, failure := range failures {
		reject := func() { check(t, j.Reject(t.Context(), j.Name, failure.Input.Task, failure.Input.Attempt)) }
		reject()
		winners = append(winners, j.start(j.Client, failure.Input.Task, 1).push(3, 100).commit())
		reject() // Another reader's report comes late.
	}
	j.commit()
	j.expect(winners...)
}

func TestAReadersOwnMistakeBlamesNoMap(t *testing.T) {
	t.Parallel()
	j := newRig(t, options{daemons: 1}).job(1, 1)
	j.start(j.Client, 0, 0).push(1, 100).commit()
	j.commit()
	for want, adjust := range map[fetcher.Kind]func(*fetcher.Config){
		fetcher.KindAuth:     func(c *fetcher.Config) { c.Secret = []byte("wrong") },
		fetcher.KindEncoding: nil, // The batch is opaque.
	} {
		var last error
		for _, err := range j.fetcher(adjust).Merged(t.Context()) {
			last = err
		}
		if failure, ok := errors.AsType[*fetcher.Failure](last); !ok || failure.Kind != want || failure.Side != fetcher.SideConsumer || failure.Input.Task != -1 {
			t.Errorf("got %v, want %v", last, want)
		}
	}
}

func TestAManifestThatCannotBeTrueIsAnError(t *testing.T) {
	t.Parallel()
	one, many := make([]pushwire.Attempt, 1), slices.Repeat([]uint32{math.MaxUint32}, 1<<20)
	for name, m := range map[string]pushwire.Manifest{
		"batches and no location": {Partitions: 1, Winners: one, Counts: []uint32{1}},
		"no map":                  {Partitions: 1},
		"countless batches":       {Partitions: len(many), Winners: one, Counts: many},
	} {
		t.Run(name, func(t *testing.T) {
			m.Shuffle, m.Codec = "s", "none"
			f, err := fetcher.New(fetcher.Config{App: app.ID, Secret: app.Secret, Pushed: m.Bytes(), TempDir: t.TempDir()})
			if err == nil {
				_, err = batchesOf(t.Context(), f, nil)
			}
			if err == nil {
				t.Error("it reads as empty")
			}
		})
	}
}
