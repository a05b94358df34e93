package producer

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"

	"github.com/shuffle/shuffle/format"
)

const benchRecords = 1_000_000

// A workload is records in one slice, each a serialized Text key and then a value.
type workload struct {
	data      []byte
	valueSize int
}

func newWorkload(valueSize int, key func(*rand.Rand) []byte) workload {
	random := rand.New(rand.NewPCG(1, 1))
	w := workload{valueSize: valueSize}
	for i := range benchRecords {
		w.data = format.AppendText(w.data, key(random))
		w.data = fmt.Appendf(w.data, "%0*d", valueSize, i%10*(valueSize-1))
	}
	return w
}

func (w workload) run(b *testing.B, config Config) {
	config.Dir, config.User, config.App, config.MapID = b.TempDir(), "user", "app", "map"
	config.Partitions, config.Order = 64, format.TextOrder
	b.SetBytes(int64(len(w.data)))
	b.ReportAllocs()
	for b.Loop() {
		writer := must(New(config))
		for rest := w.data; len(rest) > 0; {
			keyEnd := 1 + int(rest[0])
			end := keyEnd + w.valueSize
			if err := writer.Append(HashPartition(rest[1:keyEnd], config.Partitions), rest[:keyEnd], rest[keyEnd:end]); err != nil {
				b.Fatal(err)
			}
			rest = rest[end:]
		}
		result := must(writer.Commit(b.Context()))
		b.StopTimer()
		check(b, os.RemoveAll(filepath.Dir(result.Path)))
		b.StartTimer()
	}
	b.ReportMetric(float64(b.Elapsed().Nanoseconds())/float64(b.N)/benchRecords, "ns/record")
}

// BenchmarkWriter times a whole map: partition, sort, spill, merge and commit.
func BenchmarkWriter(b *testing.B) {
	terasort := newWorkload(89, func(random *rand.Rand) []byte {
		return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(nil, random.Uint64()), uint16(random.Uint32()))
	})
	urls := newWorkload(50, func(random *rand.Rand) []byte {
		return fmt.Appendf(nil, "https://www.example.com/catalog/item/%d", random.Int64N(1e12))
	})
	zipf := rand.NewZipf(rand.New(rand.NewPCG(2, 2)), 1.1, 1, 100_000)
	words := newWorkload(1, func(*rand.Rand) []byte { return fmt.Appendf(nil, "w%x", zipf.Uint64()) })

	const roomy, tight = 128 << 20, 16 << 20
	b.Run("random/in-memory", func(b *testing.B) { terasort.run(b, Config{Memory: roomy}) })
	b.Run("random/spilled", func(b *testing.B) { terasort.run(b, Config{Memory: tight}) })
	b.Run("random/spilled-lz4", func(b *testing.B) { terasort.run(b, Config{Memory: tight, Codec: format.LZ4}) })
	b.Run("random/unsorted", func(b *testing.B) { terasort.run(b, Config{Memory: tight, Unsorted: true}) })
	b.Run("urls/spilled", func(b *testing.B) { urls.run(b, Config{Memory: tight}) })
	b.Run("words/spilled", func(b *testing.B) { words.run(b, Config{Memory: tight}) })
}

func TestRecordsAreSortedAndSpilledWithoutAllocating(t *testing.T) {
	const count = 50_000
	records := numberedRecords(count, 20, 4)
	var result Result
	allocations := testing.AllocsPerRun(1, func() {
		config := smallConfig(t)
		config.Partitions, config.Memory, config.Codec = 4, 512<<10, format.LZ4
		w := must(New(config))
		check(t, appendAll(w, records))
		result = must(w.Commit(t.Context()))
	})
	// What is left is for each file and partition.
	if allocations > count/50 || result.Spills == 0 {
		t.Errorf("%v allocations for %d records, in %d spills", allocations, count, result.Spills)
	}
}
