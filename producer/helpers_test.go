package producer

import (
	"bytes"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/shuffle/shuffle/format"
)

type testRecord struct {
	partition  int
	key, value []byte
}

// smallConfig has the least memory, so that a few records make many spills.
func smallConfig(t testing.TB) Config {
	return Config{Dir: t.TempDir(), User: "alice", App: "job", MapID: "map", Partitions: 3, Memory: int64(minMemory)}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// numberedRecords have repeated keys and distinct values.
func numberedRecords(count, valueSize, partitions int) []testRecord {
	random := rand.New(rand.NewPCG(1, 2))
	records := make([]testRecord, count)
	for i := range records {
		records[i] = testRecord{
			random.IntN(partitions), fmt.Appendf(nil, "key%d", random.IntN(count/3+1)), fmt.Appendf(nil, "%-*d", valueSize, i),
		}
	}
	return records
}

func appendAll(w *Writer, records []testRecord) error {
	for _, r := range records {
		if err := w.Append(r.partition, r.key, r.value); err != nil {
			return err
		}
	}
	return nil
}

func produce(t testing.TB, config Config, d disk, records []testRecord) (Result, error) {
	w, err := newWriter(config, d)
	if err != nil {
		return Result{}, err
	}
	defer func() { _ = w.Abort() }()
	if err := appendAll(w, records); err != nil {
		return Result{}, err
	}
	return w.Commit(t.Context())
}

func dataPath(config Config) string {
	return filepath.Join(config.Dir, config.outputsDir(), config.MapID, "file.out")
}

func readOutput(t testing.TB, path string, encoding format.Encoding) []testRecord {
	t.Helper()
	output, err := format.Open(path, encoding)
	check(t, err)
	defer output.Close()
	var records []testRecord
	for partition := range output.Index() {
		for record, err := range output.Records(partition) {
			check(t, err)
			records = append(records, testRecord{partition, bytes.Clone(record.Key), bytes.Clone(record.Value)})
		}
	}
	return records
}

// checkOutput compares the committed output with a plain stable sort of its input.
func checkOutput(t testing.TB, config Config, input []testRecord) {
	t.Helper()
	want := slices.Clone(input)
	slices.SortStableFunc(want, func(a, b testRecord) int {
		if a.partition != b.partition || config.Unsorted {
			return a.partition - b.partition
		}
		return config.Order.Compare(a.key, b.key)
	})
	got := readOutput(t, dataPath(config), format.Encoding{Codec: config.Codec})
	if len(got) != len(want) {
		t.Fatalf("the output has %d records, want %d", len(got), len(want))
	}
	for i, g := range got {
		if w := want[i]; g.partition != w.partition || !bytes.Equal(g.key, w.key) || !bytes.Equal(g.value, w.value) {
			t.Fatalf("record %d is %d %.60q %.20q, want %d %.60q %.20q", i, g.partition, g.key, g.value, w.partition, w.key, w.value)
		}
	}
}

// contents lists all that is beneath the directory of outputs, or only what could be fetched.
func contents(t testing.TB, config Config, hiddenToo bool) string {
	t.Helper()
	root := filepath.Join(config.Dir, config.outputsDir())
	var names []string
	check(t, filepath.WalkDir(root, func(path string, _ fs.DirEntry, _ error) error {
		if name, below := strings.CutPrefix(path, root+"/"); below && (hiddenToo || name[0] != '.') {
			names = append(names, name)
		}
		return nil
	}))
	return strings.Join(names, " ")
}

const wholeOutput = "map map/file.out map/file.out.index"
