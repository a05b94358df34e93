package producer

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"testing"
)

const victimDirVariable = "PRODUCER_TEST_VICTIM_DIR"

// The test runs itself as the process to be killed.
func TestKilledProcessesAreResumedFrom(t *testing.T) {
	const records, every = 20_000, 100
	m := newTestTask(t, newInput(records, 100, oneIn(2)), every, nil)
	if dir := os.Getenv(victimDirVariable); dir != "" {
		m.config.Dir = dir
		t.Fatal(m.attempt(func(i int) bool {
			if fmt.Println(i); i == records-1 {
				_, _ = io.ReadAll(os.Stdin) // It must not commit, even if the kill is slow.
			}
			return i < records-1
		}))
	}

	reached := 0
	for range 6 {
		victim := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
		victim.Env = append(os.Environ(), victimDirVariable+"="+m.config.Dir, "TMPDIR="+t.TempDir())
		defer must(victim.StdinPipe()).Close()
		progress := bufio.NewReader(must(victim.StdoutPipe()))
		check(t, victim.Start())
		var first, last int
		must(fmt.Fscanln(progress, &first))
		if last = first; first < reached-every || first > reached {
			t.Errorf("a process was killed at record %d, and the next started at %d", reached, first)
		}
		// The victim runs on meanwhile, so the signal finds it anywhere.
		for last < min(first+1500, records-1) {
			must(fmt.Fscanln(progress, &last))
		}
		check(t, victim.Process.Kill())
		for err := error(nil); err == nil; _, err = fmt.Fscanln(progress, &last) {
			reached = last + 1
		}
		if err := victim.Wait(); fmt.Sprint(err) != "signal: killed" {
			t.Fatalf("the process ended with %v", err)
		}
	}
	m.finish()
	if m.expectNothingSaved(); m.read[0] < reached-every {
		t.Errorf("the last process was killed at record %d, and the retry started at %d", reached, m.read[0])
	}
}
