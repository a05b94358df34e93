package main

import (
	"context"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/control"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

// envBeDaemon makes the test binary run as shuffled.
const envBeDaemon = "TEST_BINARY_IS_SHUFFLED"

func TestMain(m *testing.M) {
	if os.Getenv(envBeDaemon) != "" {
		main()
		return
	}
	m.Run()
}

// hugeSegment is more than a loopback connection's buffers hold, so its transfer blocks until the client reads.
const hugeSegment = 12 << 20

// machine is the directories on which daemon processes come and go.
type machine struct {
	t             *testing.T
	binary        string
	dir, stateDir string
	control       *control.Client
}

func newMachine(t *testing.T) *machine {
	binary, err := os.Executable()
	rig.Check(t, err)
	stateDir := t.TempDir()
	return &machine{t: t, binary: binary, dir: t.TempDir(), stateDir: stateDir, control: control.New(stateDir)}
}

// command returns a daemon's command line, which is killed at the end of the test or if it hangs.
func (m *machine) command(args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(m.t.Context(), 2*rig.Patience)
	m.t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, m.binary, append([]string{"--dirs", m.dir, "--state-dir", m.stateDir}, args...)...)
	cmd.Env = append(os.Environ(), envBeDaemon+"=1", "SHUFFLED_LISTEN=127.0.0.1:0", "GORACE=atexit_sleep_ms=0")
	cmd.WaitDelay = time.Second
	return cmd
}

// afterShell makes cmd run a line of shell first, in the same process.
func afterShell(line string, cmd *exec.Cmd) *exec.Cmd {
	cmd.Path, cmd.Args = "/bin/sh", append([]string{"sh", "-c", line + `; exec "$@"`, "sh"}, cmd.Args...)
	return cmd
}

// start returns once the daemon answers.
func (m *machine) start(cmd *exec.Cmd) control.Status {
	cmd.Stderr = m.t.Output()
	rig.Check(m.t, cmd.Start())
	m.t.Cleanup(func() { _ = cmd.Wait() }) // It was killed, or the test has waited already.
	return m.awaitDaemon(0)
}

// awaitDaemon returns the status of a daemon other than the one with that pid.
func (m *machine) awaitDaemon(gone int) (status control.Status) {
	rig.Eventually(m.t, "a daemon answers", func() bool {
		var err error
		status, err = m.control.Status(m.t.Context())
		return err == nil && status.PID != gone
	})
	return status
}

// put registers rig.App, and writes an output in both layouts.
func (m *machine) put(id string, sizes ...int) rig.Output {
	rig.Check(m.t, m.control.AddApp(m.t.Context(), rig.App))
	output := rig.NewOutput(id, sizes...)
	output.Write(m.t, m.dir, rig.App, layout.NoDAG)
	output.Write(m.t, m.dir, rig.App, 1)
	return output
}

func (m *machine) dial(status control.Status, protocol string) *rig.Client {
	return rig.Dial(m.t, status.Protocols[protocol].Listen)
}

// beginTransfer asks for partition 1 of the map m, and reads none of it.
func (m *machine) beginTransfer(status control.Status) *rig.Client {
	client := m.dial(status, "hadoop")
	client.Send(client.Request("map=m&reduce=1"))
	client.AwaitReply()
	return client
}

// copyBinary returns a copy of the program that any user can run.
func (m *machine) copyBinary() string {
	dir := m.t.TempDir()
	rig.Check(m.t, os.Chmod(dir, 0o755))
	rig.Check(m.t, os.Chmod(filepath.Dir(dir), 0o755))
	source, err := os.Open(m.binary)
	rig.Check(m.t, err)
	defer source.Close()
	syscall.ForkLock.RLock() // A child forked now would hold the file open for writing, and so unrunnable.
	defer syscall.ForkLock.RUnlock()
	target, err := os.OpenFile(filepath.Join(dir, "shuffled"), os.O_CREATE|os.O_WRONLY, 0o755)
	rig.Check(m.t, err)
	defer target.Close()
	rig.Check(m.t, target.Chmod(0o755)) // whatever the umask
	_, err = io.Copy(target, source)
	rig.Check(m.t, err)
	return target.Name()
}
