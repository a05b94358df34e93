// Package sparktest gives the daemon's tests an executor's files and a client of
// Spark's protocol. It shares no code with the front end that it tests.
package sparktest

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

// Executor is a set of directories laid out as Spark does, with 64 subdirectories each.
type Executor struct {
	App, ID string
	Dirs    []string
}

// NewExecutor makes a directory for the executor beneath each parent.
func NewExecutor(t testing.TB, app, id string, parents ...string) Executor {
	t.Helper()
	e := Executor{App: app, ID: id}
	for _, parent := range parents {
		dir := filepath.Join(parent, "blockmgr-"+app+"-"+id)
		rig.Check(t, os.MkdirAll(dir, 0o755))
		e.Dirs = append(e.Dirs, dir)
	}
	return e
}

// Path returns where a file belongs.
func (e Executor) Path(name string) string {
	var hash int32
	for _, char := range name {
		hash = 31*hash + char
	}
	n := int(hash)
	n = max(n, -n) % (1 << 31)
	return filepath.Join(e.Dirs[n%len(e.Dirs)], fmt.Sprintf("%02x", n/len(e.Dirs)%64), name)
}

// Write writes a file, and returns its path.
func (e Executor) Write(t testing.TB, name string, content []byte) string {
	t.Helper()
	path := e.Path(name)
	rig.Check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	rig.Check(t, os.WriteFile(path, content, 0o644))
	return path
}

// WriteMap writes a map's output in shuffle 0, and returns its partitions.
func (e Executor) WriteMap(t testing.TB, mapID int64, sizes ...int) (partitions [][]byte) {
	t.Helper()
	output := rig.NewOutput(fmt.Sprint(e.App, e.ID, mapID), sizes...)
	index := Encode(int64(0))
	for _, extent := range output.Index {
		end := extent.Offset + extent.StoredLength
		index, partitions = append(index, Encode(end)...), append(partitions, output.Data[extent.Offset:end])
	}
	e.Write(t, fmt.Sprintf("shuffle_0_%d_0.data", mapID), output.Data)
	e.Write(t, fmt.Sprintf("shuffle_0_%d_0.index", mapID), index)
	return partitions
}

// Register returns the payload that registers the executor.
func (e Executor) Register() []byte {
	return Encode(byte(2), e.App, e.ID, e.Dirs, int32(64), "org.apache.spark.shuffle.sort.SortShuffleManager")
}

// Fetch returns the payload that asks for partitions of one map in shuffle 0.
func (e Executor) Fetch(mapID int64, partitions ...int32) []byte {
	return e.FetchMany(false, []int64{mapID}, [][]int32{partitions})
}

// FetchMany returns any FetchShuffleBlocks payload for shuffle 0.
func (e Executor) FetchMany(batch bool, maps []int64, partitions [][]int32) []byte {
	return Encode(byte(9), e.App, e.ID, int32(0), maps, partitions, batch)
}

// Open returns the payload that asks for blocks by id.
func (e Executor) Open(ids ...string) []byte { return Encode(byte(0), e.App, e.ID, ids) }

// Remove returns the payload that deletes files.
func (e Executor) Remove(names ...string) []byte { return Encode(byte(7), e.App, e.ID, names) }

// LocalDirs returns the payload that asks for the executor's directories.
func (e Executor) LocalDirs() []byte { return Encode(byte(10), e.App, []string{e.ID}) }

// Diagnose returns the payload that asks why a block of shuffle 0 was unreadable.
func (e Executor) Diagnose(mapID int64, partition int32, checksum uint32, algorithm string) []byte {
	return Encode(byte(16), e.App, e.ID, int32(0), mapID, partition, int64(checksum), algorithm)
}
