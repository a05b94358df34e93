package fetcher

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/shuffle/shuffle/fetcher/internal/runfile"
	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/wire"
)

// expectOnlyM1Fails fetches three maps in one request, of which spoil ruins the second.
func expectOnlyM1Fails(t *testing.T, codec format.Codec, size int, report string, spoil func(*rig, *peer)) {
	t.Helper()
	withRig(t, 3, func(t *testing.T, r *rig) {
		r.config.Codec = codec
		p := r.host("a:1")
		inputs := r.serve(0, 3, size, p)
		spoil(r, p)
		r.start(inputs...)
		r.Seal()
		got, err := collect(r.Unordered(t.Context()))
		r.expectReports(report)
		is(t, err, r.failures[0])
		sameRecords(t, got, slices.DeleteFunc(r.want, func(record string) bool { return strings.Contains(record, "=m1/") }))
		equal(t, "the first request", p.seen()[0].maps, []string{"m0", "m1", "m2"})
	})
}

func TestOnlyTheBadMapOfABatchIsBlamed(t *testing.T) {
	tez := func(r *rig, p *peer) { r.config.DAG, p.tez = 1, true }
	for name, c := range map[string]struct {
		report string
		spoil  func(*rig, *peer)
	}{
		"stock Hadoop, missing": {"m1 missing producer 1", func(_ *rig, p *peer) { delete(p.outputs, "m1") }},
		"stock Tez, missing":    {"m1 missing producer 1", func(r *rig, p *peer) { tez(r, p); delete(p.outputs, "m1") }},
		"stock Tez, closing between maps": {"m1 truncated path 1", func(r *rig, p *peer) {
			tez(r, p)
			p.script = func(x *exchange) {
				if i := slices.Index(x.maps, "m1"); i >= 0 {
					x.stopAt, x.omitLength = x.starts[i], true
				}
			}
		}},
		"a close that cuts an earlier map": {"m1 truncated path 1", func(_ *rig, p *peer) {
			p.script = func(x *exchange) { _ = slices.Contains(x.maps, "m1") && x.stopInside(x.maps[0]) }
		}},
		"a hang that holds back an earlier map": {"m1 timeout path 1", func(_ *rig, p *peer) {
			p.script = func(x *exchange) { x.hang = slices.Contains(x.maps, "m1") && x.stopInside(x.maps[0]) }
		}},
		"a hang before the reply": {"m1 timeout path 1", func(_ *rig, p *peer) {
			p.script = func(x *exchange) { x.mute, x.hang = slices.Contains(x.maps, "m1"), true }
		}},
		"named by the daemon": {"m1 unreadable producer 1", func(r *rig, p *peer) {
			p.script = func(x *exchange) {
				if slices.Contains(x.maps, "m1") {
					x.refuse(http.StatusInternalServerError, "")
					x.headers[wire.HeaderFaultMap], x.headers[wire.HeaderFault] = "m1", wire.FaultUnreadable
				}
			}
			r.t.Cleanup(func() { equal(r.t, "requests", len(p.seen()), 2) })
		}},
		"zeroed lengths": {"m1 corrupt producer 1", func(_ *rig, p *peer) {
			honest, zeroed := wire.AppendSegmentHeader(nil, "m1", 0, p.outputs["m1"].index[0]), wire.AppendSegmentHeader(nil, "m1", 0, format.Extent{})
			p.script = func(x *exchange) { x.body = bytes.Replace(x.body, honest, zeroed, 1) }
		}},
		"malformed records": {"m1 corrupt producer 1", func(_ *rig, p *peer) {
			p.put("m1", p.outputs["m1"].resealed(func(stream []byte) []byte { stream[0] = 0xf0; return stream }))
		}},
	} {
		t.Run(name, func(t *testing.T) { expectOnlyM1Fails(t, format.None, 500, c.report, c.spoil) })
	}
}

func TestCorruptionIsFoundOnArrivalInMemoryAndOnDisk(t *testing.T) {
	for _, codec := range []format.Codec{format.None, format.LZ4} {
		for _, size := range []int{500, 2 * mib} {
			for _, at := range []int{0, 40, -1} {
				expectOnlyM1Fails(t, codec, size, "m1 corrupt producer 1", func(_ *rig, p *peer) { p.put("m1", p.outputs["m1"].flipped(at)) })
			}
		}
	}
}

func TestSegmentThatInflatesToAnotherSizeSpoilsNoOther(t *testing.T) {
	for _, codec := range writable {
		for _, size := range []int{4 * kib, 16 * kib, 64 * kib} {
			for _, lie := range []int64{-1, +1} {
				expectOnlyM1Fails(t, codec, size, "m1 corrupt producer 1", func(_ *rig, p *peer) { p.outputs["m1"].index[0].RawLength += lie })
			}
		}
	}
}

func TestLyingLengthsAreCorruption(t *testing.T) {
	number := func(n int64) []byte { return format.AppendVLong(nil, n) }
	for _, lie := range []int64{-2, math.MinInt64, math.MaxInt32, math.MaxInt64} {
		for name, header := range map[string]func(format.Extent) []byte{
			"count": func(e format.Extent) []byte { return wire.AppendSegmentHeader(number(lie), "m1", 0, e) },
			"id":    func(format.Extent) []byte { return append(number(1), number(lie)...) },
			"raw": func(e format.Extent) []byte {
				e.RawLength = lie
				return wire.AppendSegmentHeader(number(1), "m1", 0, e)
			},
			"stored": func(e format.Extent) []byte {
				e.StoredLength = lie
				return wire.AppendSegmentHeader(number(1), "m1", 0, e)
			},
			"partition": func(e format.Extent) []byte { return wire.AppendSegmentHeader(number(1), "m1", int(lie), e) },
		} {
			t.Run(fmt.Sprint(name, " ", lie), func(t *testing.T) {
				expectOnlyM1Fails(t, format.LZ4, 500, "m1 corrupt producer 1", func(r *rig, p *peer) {
					r.config.DAG, p.tez = 1, true
					extent := p.outputs["m1"].index[0]
					p.script = func(x *exchange) {
						x.body = bytes.Replace(x.body, wire.AppendSegmentHeader(number(1), "m1", 0, extent), header(extent), 1)
					}
				})
			})
		}
	}
	for _, field := range []int{0, 4} { // a codec block's size, and its chunk's
		for _, lie := range []string{"\x7f\xff\xff\xff", "\xff\xff\xff\xfe"} {
			expectOnlyM1Fails(t, format.LZ4, 500, "m1 corrupt producer 1", func(_ *rig, p *peer) {
				p.put("m1", p.outputs["m1"].resealed(func(stream []byte) []byte { copy(stream[field:], lie); return stream }))
			})
		}
	}
}

func TestNoiseWithARightChecksumIsATypedFailure(t *testing.T) {
	for _, codec := range writable[1:] {
		for seed := range uint64(12) {
			expectOnlyM1Fails(t, codec, 3000, "m1 corrupt producer 1", func(_ *rig, p *peer) {
				p.put("m1", p.outputs["m1"].resealed(func(stream []byte) []byte {
					_, _ = rand.NewChaCha8([32]byte{byte(seed)}).Read(stream[seed*3:])
					return stream
				}))
			})
		}
	}
}

type panickingReader struct{}

func (panickingReader) Read([]byte) (int, error) { panic("index out of range") }

func TestCodecThatPanicsIsATypedFailure(t *testing.T) {
	withRig(t, 1, func(t *testing.T, r *rig) {
		p := r.host("a:1")
		inputs := r.serve(0, 1, 500, p)
		p.put("m0", p.outputs["m0"].resealed(func([]byte) []byte { return []byte("in some other compression") }))
		r.config.Codec = format.CustomCodec("fragile", kib, func(io.Reader) (io.Reader, error) { return panickingReader{}, nil })
		_, err := r.fetchAll(inputs...)
		is(t, err, KindCorrupt, format.ErrCorrupt)
		equal(t, "names the panic", strings.Contains(err.Error(), "panicked: index out of range"), true)
	})
}

func TestConsumersOwnFaultEndsTheFetchAndBlamesNoProducer(t *testing.T) {
	for kind, spoil := range map[Kind]func(*rig, *peer){
		KindAuth:      func(r *rig, _ *peer) { r.config.Secret = []byte("guess") },
		KindEncoding:  func(r *rig, _ *peer) { r.config.Codec = format.Gzip },
		KindProtocol:  func(r *rig, _ *peer) { r.config.DAG = 1 },
		KindPartition: func(r *rig, _ *peer) { r.config.Partition = 9 },
		KindTooLarge:  func(_ *rig, p *peer) { p.put("m0", encode(t, format.None, []string{"k=" + strings.Repeat("v", mib)})) },
	} {
		withRig(t, 1, func(t *testing.T, r *rig) {
			p := r.host("a:1")
			inputs := r.serve(0, 1, 500, p)
			spoil(r, p)
			r.start(inputs...)
			_, err := collect(r.Merged(t.Context()))
			is(t, err, kind, SideConsumer)
			r.expectReports(fmt.Sprint("m0 ", kind, " consumer 1"))
		})
	}
}

func TestSettingsAreBlamedOnlyIfASecondInputAgrees(t *testing.T) {
	opaque := func(o output) output {
		return o.resealed(func(stream []byte) []byte { return bytes.Repeat([]byte{0xf0}, len(stream)) })
	}
	for unreadable, want := range map[int]string{1: "m0 corrupt producer 1", 3: "m1 encoding consumer 1"} {
		withRig(t, 3, func(t *testing.T, r *rig) {
			p := r.host("a:1")
			inputs := r.serve(0, 3, 500, p)
			for _, input := range inputs[:unreadable] {
				p.put(input.MapID, opaque(p.outputs[input.MapID]))
			}
			_, err := r.fetchAll(inputs...)
			is(t, err, format.ErrCorrupt)
			r.expectReports(want)
		})
	}
}

func TestHostThatRejectsASecretWhichAnotherAcceptedIsThePathsFault(t *testing.T) {
	withRig(t, 2, func(t *testing.T, r *rig) {
		stale := r.host("stale:1")
		stale.script = func(x *exchange) { x.refuse(http.StatusUnauthorized, "Verification of the hashReply failed").delay = s }
		_, err := r.fetchAll(append(r.serve(0, 1, 500, r.host("a:1")), r.serve(1, 2, 500, stale)...)...)
		is(t, err, KindAuth)
		r.expectReports("m1 auth path 1")
	})
}

func TestHostThatIsNoShuffleServerOrLacksTheSecretIsThePathsFault(t *testing.T) {
	for report, script := range map[string]func(*exchange){
		"m0 auth path 1":     func(x *exchange) { x.headers["ReplyHash"] = "forged" },
		"m0 protocol path 1": func(x *exchange) { x.refuse(http.StatusNotFound, "<html>").headers["name"] = "" },
	} {
		withRig(t, 1, func(t *testing.T, r *rig) {
			p := r.host("a:1")
			p.script = script
			got, err := r.fetchAll(r.serve(0, 1, 500, p)...)
			is(t, err, SidePath)
			equal(t, "records", len(got), 0)
			r.expectReports(report)
		})
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, syscall.ENOSPC }

func TestFullLocalDiskBlamesNoMap(t *testing.T) {
	for name, size := range map[string]int{"in a merge": 10 * kib, "on arrival": 100 * kib} {
		t.Run(name, func(t *testing.T) {
			withRig(t, 40, func(t *testing.T, r *rig) {
				r.start(r.serve(0, 40, size, r.host("a:1"))...)
				r.temp.Wrap = func(io.Writer) io.Writer { return fullDisk{} }
				_, err := collect(r.Merged(t.Context()))
				is(t, err, syscall.ENOSPC, ErrTempStorage)
				_, blamed := errors.AsType[*Failure](err)
				equal(t, "is a fetch failure", blamed, false)
				r.expectReports()
			})
		})
	}
}

type closingReader struct {
	io.Reader
	open *atomic.Int64
}

func (r closingReader) Close() error { r.open.Add(-1); return nil }

func TestCodecIsClosedWhenItsSegmentIsAbandoned(t *testing.T) {
	withRig(t, 1, func(t *testing.T, r *rig) {
		inputs := r.serve(0, 1, 200*kib, r.host("a:1"))
		var open atomic.Int64
		r.config.Codec = format.CustomCodec("native", kib, func(src io.Reader) (io.Reader, error) {
			open.Add(1)
			return closingReader{src, &open}, nil
		})
		r.start(inputs...)
		r.temp.Wrap = func(io.Writer) io.Writer { return fullDisk{} }
		_, err := collect(r.Merged(t.Context()))
		is(t, err, ErrTempStorage)
		equal(t, "open streams", open.Load(), 0)
	})
}

func TestDamagedTemporaryFileYieldsNoWrongRecord(t *testing.T) {
	withRig(t, 2, func(t *testing.T, r *rig) {
		inputs := r.serve(0, 2, 200*kib, r.host("a:1"))
		r.start(inputs[0])
		wait := fetchInBackground(r.Merged(t.Context()))
		time.Sleep(s)
		files, _ := filepath.Glob(filepath.Join(r.config.TempDir, "*", "*"))
		equal(t, "files", len(files), 1)
		data, err := os.ReadFile(files[0])
		must(t, err)
		data[len(data)/2] ^= 1
		must(t, os.WriteFile(files[0], data, 0o600))
		must(t, r.Add(inputs[1]))
		got, err := wait()
		is(t, err, runfile.ErrDamaged, ErrTempStorage)
		for _, record := range got {
			equal(t, "was written: "+record, slices.Contains(r.want, record), true)
		}
	})
}
