package main

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"
	"time"
)

func TestASignalThatTrailsTheEndOfAPipeIsNoticed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		for _, c := range []struct {
			reading, signalAfter, pause time.Duration
			want                        error
		}{
			{time.Second, 90 * time.Millisecond, 90 * time.Millisecond, context.DeadlineExceeded},
			{time.Hour, time.Second, 100 * time.Millisecond, nil},
			{2 * time.Millisecond, time.Second, time.Millisecond, nil},
		} {
			ctx, cancel := context.WithTimeout(t.Context(), c.signalAfter)
			started := time.Now()
			if err := awaitLateSignal(ctx, c.reading); err != c.want || time.Since(started) != c.pause {
				t.Errorf("%+v: got %v after %v", c, err, time.Since(started))
			}
			cancel()
		}
	})
}

func TestWriteUnderNohupSurvivesAHangup(t *testing.T) {
	sh := newShell(t)
	const outputs = "a/usercache/alice/appcache/job/output/"
	command := sh.command(writeJob + "--dir a --map m --partitions 1")
	command.Path, command.Args = "/bin/sh", append([]string{"sh", "-c", `trap '' HUP; exec "$@"`, "sh"}, command.Args...)
	stdin := must(command.StdinPipe())
	check(t, command.Start())
	sh.waitFor("the unfinished output", func() bool { return len(must(filepath.Glob(sh.path(outputs+".m.*")))) > 0 })
	check(t, command.Process.Signal(syscall.SIGHUP))
	lines := numberedLines(0, 1, 5000)
	_, err := io.WriteString(stdin, lines)
	check(t, errors.Join(err, stdin.Close(), command.Wait()))
	sh.prints(sh.run("cat", outputs+"m"), lines)
}
