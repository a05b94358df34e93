//go:build engines

package engines

import (
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/shuffle/shuffle/bench/engines/rig"
	"github.com/shuffle/shuffle/format"
)

func TestTeraSortPassesTeraValidate(t *testing.T) {
	const rows, rowSize = 100_000, 100
	c, dir := sharedCluster(t), newDir(t, "")
	in, out, report := filepath.Join(dir, "in"), filepath.Join(dir, "out"), filepath.Join(dir, "report")
	// The jobs that are not under test run inside their masters, which saves a JVM for each task.
	inMaster := rig.Settings{"mapreduce.job.ubertask.enable": "true", "mapreduce.job.maps": "3"}

	generated := finish(t, c.submit(t, rig.Job{
		Engine: rig.MapReduce, Program: "teragen", Settings: inMaster, Args: []string{strconv.Itoa(rows), in},
	}))
	c.runThrough(t, "hadoop", rig.Job{
		Engine: rig.MapReduce, Program: "terasort", Args: []string{in, out},
		// Without HDFS, the maps look for TeraSort's partition file in the job's working directory.
		Settings: rig.Settings{"mapreduce.job.reduces": "2", "mapreduce.job.working.dir": out},
	})
	finish(t, c.submit(t, rig.Job{Engine: rig.MapReduce, Program: "teravalidate", Settings: inMaster, Args: []string{out, report}}))

	// TeraValidate reports a line for each row out of order, and the sum of the rows' checksums.
	want := "checksum\t" + strconv.FormatInt(generated.Counters["CHECKSUM"], 16) + "\n"
	if got := readParts(t, report); got != want {
		t.Errorf("TeraValidate reports %q, want %q", got, want)
	}
	if got := len(readParts(t, out)); got != rows*rowSize {
		t.Errorf("the output has %d bytes, want %d", got, rows*rowSize)
	}
}

func TestWordCountWithLZ4(t *testing.T) {
	c, words := sharedCluster(t), smallCount(t)
	c.runThrough(t, "hadoop", words.job(rig.MapReduce, 2, rig.Compression(codecClasses[format.LZ4])))
	words.check(t)
}

func TestOrderedWordCount(t *testing.T) {
	for _, tc := range []struct {
		name, protocol string
		settings       rig.Settings
	}{
		{"tez_shuffle", "tez", nil},
		{"mapreduce_shuffle", "hadoop", rig.Settings{"tez.am.shuffle.auxiliary-service.id": "mapreduce_shuffle"}},
		{"ranges_of_pipelined_spills_kept_alive", "tez", rig.Settings{
			"tez.runtime.pipelined-shuffle.enabled":           "true",
			"tez.runtime.enable.final-merge.in.output":        "false",
			"tez.runtime.shuffle.keep-alive.enabled":          "true",
			"tez.shuffle-vertex-manager.enable.auto-parallel": "true", // One consumer takes every partition.
		}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			c, words := sharedCluster(t), smallCount(t)
			c.runThrough(t, tc.protocol, words.job(rig.Tez, 3, tc.settings))
			words.check(t)
			var counts []int
			for line := range strings.Lines(readParts(t, words.out)) {
				count, _ := strconv.Atoi(strings.Fields(line)[1]) // The check has parsed it.
				counts = append(counts, count)
			}
			if !slices.IsSorted(counts) {
				t.Error("the words are not in order of their counts")
			}
		})
	}
}
