package fetcher

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"iter"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pierrec/lz4/v4"

	"github.com/shuffle/shuffle/format"
)

func TestPartsOfMemoryAddUpToTheLimit(t *testing.T) {
	for limit := int64(leastMemory); limit < 1<<40; limit += limit/7 + 1 {
		for _, transfers := range []int{1, int(mostTransfers(limit))} {
			m, err := newMemory(limit, transfers)
			must(t, err)
			parts := m.arena.Size() + m.working.size + transfers*m.readBuffer + 2*m.frameBuffer
			smallestMerge := 2*m.readerSize(m.maxRecord) + m.maxRecord + 3*m.frameBuffer
			if int64(parts) > limit || m.arena.Size() < int(limit/16) || m.maxRecord < int(limit/8) || smallestMerge > m.working.size {
				t.Fatalf("limit %d: parts %d, arena %d, record %d, smallest merge %d of %d", limit, parts, m.arena.Size(), m.maxRecord, smallestMerge, m.working.size)
			}
		}
	}
}

func TestSmallBudgetSurvivesCutTransfersAndASlowMerger(t *testing.T) {
	withRig(t, 200, func(t *testing.T, r *rig) {
		p, firstTime := r.host("a:1"), once()
		var cuts atomic.Int64
		p.script = func(x *exchange) {
			for _, id := range x.maps {
				if n, _ := strconv.Atoi(id[1:]); n%10 < 3 && firstTime(id) {
					x.stopInside(id)
					cuts.Add(1)
					return
				}
			}
		}
		r.config.Combiner = func(_ []byte, values iter.Seq[[]byte], emit func([]byte)) error {
			time.Sleep(50 * time.Millisecond)
			if held := r.Progress().MemoryBytes; held < 0 || held > int64(r.pool.memory.arena.Size()) {
				return fmt.Errorf("%d bytes are held", held)
			}
			for value := range values {
				emit(value)
			}
			return nil
		}
		r.config.OnFailure = func(failure *Failure) { _ = r.Add(failure.Input) }
		r.start(append(r.serve(0, 199, 10*kib, p), r.serve(199, 200, 2*mib, p)...)...)
		r.gotAll(collect(r.Merged(t.Context())))
		progress := r.Progress()
		equal(t, "cuts, and bytes held at the end", []int64{cuts.Load(), progress.MemoryBytes, progress.DiskBytes}, []int64{60, 0, 0})
		equal(t, "merged in the background", progress.Merges > 0, true)
	})
}

func openFilesUnder(dir string) (count int) {
	links, _ := filepath.Glob("/proc/self/fd/*")
	for _, link := range links {
		if target, _ := os.Readlink(link); strings.HasPrefix(target, dir) {
			count++
		}
	}
	return count
}

func TestMergeTakesSeveralPassesWithinItsFiles(t *testing.T) {
	withRig(t, 30, func(t *testing.T, r *rig) {
		r.config.MergeFiles, r.poolConfig.Transfers = 3, 1
		var calls, mostOpen atomic.Int64
		r.config.Order = format.CustomOrder(func(a, b []byte) int {
			if calls.Add(1)%500 == 0 {
				mostOpen.Store(max(mostOpen.Load(), int64(openFilesUnder(r.config.TempDir))))
			}
			return bytes.Compare(a, b)
		})
		r.gotAll(r.fetchAll(r.serve(0, 30, 60*kib, r.host("a:1"))...))
		// Each merge of 3 files removes 2, and 3 may be left. Beside them are its output and a transfer's.
		equal(t, "merges", r.Progress().Merges, 14)
		if open := mostOpen.Load(); runtime.GOOS == "linux" && (open < 3 || open > 5) {
			t.Errorf("%d files were open at once", open)
		}
	})
}

func TestRecordsOfAnEighthOfTheLimitAreMerged(t *testing.T) {
	withRig(t, 7, func(t *testing.T, r *rig) {
		p := r.host("a:1")
		inputs := r.serve(0, 7, 0, p)
		for i, input := range inputs {
			records := []string{strings.Repeat("a", mib/8-1) + "=" + strconv.Itoa(i), "b=" + strings.Repeat("v", mib/8-1)}
			p.put(input.MapID, encode(t, format.None, records))
			r.want = append(r.want, records...)
		}
		r.gotAll(r.fetchAll(inputs...))
	})
}

func TestCodecMemoryGrowsForAJobWithLargeBlocks(t *testing.T) {
	for memory, want := range map[int64]error{16 * mib: nil, mib: format.ErrTooLarge} {
		withRig(t, 1, func(t *testing.T, r *rig) {
			p := r.host("a:1")
			inputs := r.serve(0, 1, 2*mib, p)
			p.put("m0", p.outputs["m0"].resealed(func(plain []byte) []byte {
				chunk := make([]byte, lz4.CompressBlockBound(len(plain)))
				n, err := lz4.CompressBlock(plain, chunk, nil)
				must(t, err)
				return append(binary.BigEndian.AppendUint64(nil, uint64(len(plain))<<32|uint64(n)), chunk[:n]...)
			}))
			r.config.Codec, r.poolConfig.Memory = format.LZ4, memory
			got, err := r.fetchAll(inputs...)
			if is(t, err, want); want == nil {
				r.gotAll(got, err)
			}
		})
	}
}

// lockstep starts fetchers one after another, each once those before have begun
// to deliver, and then reads a record from each in turn.
func (r *rig) lockstep(fetchers int, inputs []Input) error {
	var nexts []func() (format.Record, error, bool)
	for range fetchers {
		r.start(inputs...)
		next, stop := iter.Pull2(r.Merged(r.t.Context()))
		defer stop()
		if _, err, _ := next(); err != nil {
			return err
		}
		nexts = append(nexts, next)
	}
	for i := 1; i <= len(r.want); i++ {
		for _, next := range nexts {
			_, err, more := next()
			equal(r.t, "more, and error", []any{more, err}, []any{i < len(r.want), nil})
		}
	}
	return nil
}

func TestFetchersSharingAPoolCanBeReadInLockstep(t *testing.T) {
	for codec, fetchers := range map[format.Codec]int{format.None: 8, format.LZ4: 3} {
		withRig(t, 60, func(t *testing.T, r *rig) {
			r.config.Codec = codec
			began := time.Now()
			must(t, r.lockstep(fetchers, r.serve(0, 60, 12*kib, r.host("a:1"))))
			equal(t, "time spent waiting", time.Since(began), 0)
		})
	}
}

func TestLockstepBeyondThePoolIsAnErrorAndNoHang(t *testing.T) {
	for fetchers, want := range map[int]error{2: nil, 8: ErrPoolExhausted} {
		withRig(t, 3, func(t *testing.T, r *rig) {
			p, record := r.host("a:1"), "k="+strings.Repeat("v", mib/8-1)
			inputs := r.serve(0, 3, 0, p)
			for _, input := range inputs {
				p.put(input.MapID, encode(t, format.None, []string{record}))
				r.want = append(r.want, record)
			}
			is(t, r.lockstep(fetchers, inputs), want)
		})
	}
}

func TestTinySegmentsCountTheirBookkeeping(t *testing.T) {
	withRig(t, 20, func(t *testing.T, r *rig) {
		p := r.host("a:1")
		r.config.DAG, r.config.Partitions, p.tez = 1, 100, true
		inputs := r.serve(0, 20, 0, p)
		for _, input := range inputs {
			p.put(input.MapID, encode(t, format.None, slices.Repeat([][]string{{"k="}}, 100)...))
		}
		// Their 10 kB of payload would fit many times over.
		got, err := r.fetchAll(inputs...)
		equal(t, "records, error, and whether they spilled", []any{len(got), err, r.Progress().Merges > 0}, []any{2000, nil, true})
	})
}

func TestSlowConsumerSlowsTheFetch(t *testing.T) {
	withRig(t, 2000, func(t *testing.T, r *rig) {
		r.config.MapsPerRequest = 4
		r.start(r.serve(0, 2000, kib, r.host("a:1"))...)
		segments := 0
		for _, err := range r.Segments(t.Context()) {
			must(t, err)
			time.Sleep(time.Hour)
			segments++
			if progress := r.Progress(); progress.TasksDone > segments+200 || progress.DiskBytes > 0 {
				t.Fatalf("after %d segments: %+v", segments, progress)
			}
		}
		equal(t, "segments", segments, 2000)
		r.expectReports()
	})
}

func TestNothingIsLeftHoweverTheLoopEnds(t *testing.T) {
	for name, end := range map[string]func(*rig, context.CancelFunc) (goOn bool, want error){
		"break":  func(*rig, context.CancelFunc) (bool, error) { return false, nil },
		"cancel": func(_ *rig, cancel context.CancelFunc) (bool, error) { cancel(); return true, context.Canceled },
		"close":  func(r *rig, _ context.CancelFunc) (bool, error) { return r.Close() == nil, ErrClosed },
		"panic":  func(*rig, context.CancelFunc) (bool, error) { panic(io.EOF) },
	} {
		for mode, consume := range map[string]func(*Fetcher, context.Context) iter.Seq2[format.Record, error]{
			"merged": (*Fetcher).Merged, "unordered": (*Fetcher).Unordered,
		} {
			t.Run(name+" "+mode, func(t *testing.T) {
				withRig(t, 30, func(t *testing.T, r *rig) {
					ctx, cancel := context.WithCancel(t.Context())
					defer cancel()
					defer func() { equal(t, "panicked", recover() != nil, name == "panic") }()
					p := r.host("a:1")
					r.start(append(r.serve(0, 3, 200*kib, p), r.serve(3, 30, 10*kib, p)...)...)
					var got, want error
					for _, got = range consume(r.Fetcher, ctx) {
						goOn := true
						if want == nil {
							equal(t, "files are in use", r.Progress().DiskBytes > 0 || mode == "unordered", true)
							goOn, want = end(r, cancel)
						}
						if !goOn {
							break
						}
					}
					is(t, got, want)
				})
			})
		}
	}
}

func TestCombinerErrorEndsTheFetch(t *testing.T) {
	for want, combiner := range map[error]format.Combiner{
		io.ErrNoProgress: func([]byte, iter.Seq[[]byte], func([]byte)) error { return io.ErrNoProgress },
		format.ErrTooLarge: func(_ []byte, _ iter.Seq[[]byte], emit func([]byte)) error {
			emit(slices.Repeat([]byte{0}, mib))
			return nil
		},
	} {
		withRig(t, 40, func(t *testing.T, r *rig) {
			r.config.Combiner = combiner
			_, err := r.fetchAll(r.serve(0, 40, 10*kib, r.host("a:1"))...)
			is(t, err, want)
			_, blamed := errors.AsType[*Failure](err)
			equal(t, "is a fetch failure", blamed, false)
		})
	}
}
