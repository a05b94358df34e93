package main

import (
	"context"
	"io/fs"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/shuffle/shuffle/shuffled/server"
)

// The tests run shufflectl as a process, by running their own binary with this variable set.
const runAsShufflectl = "SHUFFLECTL_TEST_MAIN"

func TestMain(m *testing.M) {
	if os.Getenv(runAsShufflectl) != "" {
		main()
	}
	m.Run()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// patience only bounds a test that would otherwise hang.
const patience = 2 * time.Minute

// A shell runs commands in a directory of its own, which holds "secret" and an empty "tmp".
type shell struct {
	t   *testing.T
	dir string
}

func newShell(t *testing.T) shell {
	t.Parallel()
	sh := shell{t, t.TempDir()}
	sh.writeFile("secret", "open sesame\n")
	check(t, os.Mkdir(sh.path("tmp"), 0o700))
	check(t, os.Mkdir(sh.path("a"), 0o700))
	return sh
}

func (sh shell) path(name string) string { return filepath.Join(sh.dir, name) }

func (sh shell) writeFile(name, content string) {
	check(sh.t, os.WriteFile(sh.path(name), []byte(content), 0o600))
}

// command splits line at spaces, and takes further arguments as they are.
func (sh shell) command(line string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(sh.t.Context(), patience)
	sh.t.Cleanup(cancel)
	command := exec.CommandContext(ctx, must(os.Executable()), append(strings.Fields(line), args...)...)
	command.Dir = sh.dir
	command.Env = append(os.Environ(), runAsShufflectl+"=1", "TMPDIR="+sh.path("tmp"),
		"SHUFFLED_STATE_DIR="+sh.path("a-state"), "GORACE=atexit_sleep_ms=0")
	return command
}

type outcome struct {
	code           int
	stdout, stderr string
}

func (sh shell) pipe(stdin, line string, args ...string) outcome {
	var stdout, stderr strings.Builder
	command := sh.command(line, args...)
	command.Stdin, command.Stdout, command.Stderr = strings.NewReader(stdin), &stdout, &stderr
	_ = command.Run() // The exit code tells.
	return outcome{command.ProcessState.ExitCode(), stdout.String(), stderr.String()}
}

func (sh shell) run(line string, args ...string) outcome { return sh.pipe("", line, args...) }

// succeeded returns the standard output.
func (sh shell) succeeded(o outcome) string {
	sh.t.Helper()
	if o.code != exitDone {
		sh.t.Fatalf("exit code %d: %s", o.code, o.stderr)
	}
	return o.stdout
}

func (sh shell) prints(o outcome, want string) {
	sh.t.Helper()
	if got := sh.succeeded(o); got != want {
		sh.t.Errorf("printed %.300q, want %.300q", got, want)
	}
}

// failed checks for one line of error, and no output.
func (sh shell) failed(o outcome, code int, mentions ...string) {
	sh.t.Helper()
	lacks := func(mention string) bool { return !strings.Contains(o.stderr, mention) }
	if o.code != code || o.stdout != "" || strings.Count(o.stderr, "\n") != 1 || slices.ContainsFunc(mentions, lacks) {
		sh.t.Errorf("got code %d, output %.100q and error %q; want code %d and one line with %q", o.code, o.stdout, o.stderr, code, mentions)
	}
}

const (
	writeJob = "write --app job --user alice "
	fetchJob = "fetch --app job --secret-file secret "
)

// write returns the path of the new output's data file.
func (sh shell) write(lines, flags string) string {
	sh.t.Helper()
	return strings.TrimSpace(sh.succeeded(sh.pipe(lines, writeJob+flags)))
}

// startDaemon serves the directory of the given name, unless config has others,
// and registers the job.
func (sh shell) startDaemon(name string, config server.Config) *server.Server {
	if config.Dirs == nil {
		config.Dirs = []string{sh.path(name)}
	}
	config.StateDir, config.Listen, config.TezListen = sh.path(name+"-state"), "127.0.0.1:0", "127.0.0.1:0"
	config.Logger = slog.New(slog.DiscardHandler)
	daemon := must(server.Start(config))
	sh.t.Cleanup(func() { _ = daemon.Close() })
	sh.prints(sh.run("app add job --user alice --secret-file secret --state-dir", config.StateDir), "")
	return daemon
}

// files returns the regular files beneath a directory.
func (sh shell) files(dir string) (found []string) {
	_ = filepath.WalkDir(sh.path(dir), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() {
			found = append(found, path)
		}
		return nil
	})
	return found
}

func (sh shell) waitFor(what string, done func() bool) {
	sh.t.Helper()
	for start := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(start) > patience {
			sh.t.Fatal("gave up waiting for", what)
		}
	}
}

func (sh shell) flipBit(name string, offset int) {
	content := must(os.ReadFile(sh.path(name)))
	content[offset] ^= 1
	sh.writeFile(name, string(content))
}
