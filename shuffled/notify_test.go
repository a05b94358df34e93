package main

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

// serviceManager receives notifications as systemd does.
type serviceManager struct {
	t      *testing.T
	socket *net.UnixConn
}

func newServiceManager(t *testing.T, abstract bool) serviceManager {
	name := fmt.Sprintf("@shuffled-test-%d-%d", os.Getpid(), time.Now().UnixNano())
	if !abstract || runtime.GOOS != "linux" {
		dir, err := os.MkdirTemp("/tmp", "notify") //nolint:usetesting // A socket's path must be short.
		rig.Check(t, err)
		t.Cleanup(func() { os.RemoveAll(dir) })
		name = filepath.Join(dir, "socket")
	}
	socket, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: name})
	rig.Check(t, err)
	t.Cleanup(func() { socket.Close() })
	return serviceManager{t, socket}
}

func (s serviceManager) manage(cmd *exec.Cmd) *exec.Cmd {
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET="+s.socket.LocalAddr().String())
	cmd.Stderr = s.t.Output()
	return cmd
}

func (s serviceManager) expect(prefix string) {
	s.t.Helper()
	rig.Check(s.t, s.socket.SetReadDeadline(time.Now().Add(rig.Patience)))
	message := make([]byte, 256)
	n, err := s.socket.Read(message)
	if err != nil || !strings.HasPrefix(string(message[:n]), prefix) {
		s.t.Fatalf("got %q, %v; want %q", message[:n], err, prefix)
	}
}

// expectNoMore shows that the queue is empty, by joining it.
func (s serviceManager) expectNoMore() {
	s.t.Helper()
	_, err := s.socket.WriteTo([]byte("the end"), s.socket.LocalAddr())
	rig.Check(s.t, err)
	s.expect("the end")
}

func TestSystemdHearsOnceThatTheDaemonServesAndOnceThatItStops(t *testing.T) {
	for _, flag := range []string{"--supervise=false", "--supervise"} {
		for _, abstract := range []bool{false, true} {
			m, systemd := newMachine(t), newServiceManager(t, abstract)
			cmd := systemd.manage(m.command(flag))
			rig.Check(t, cmd.Start())
			systemd.expect("READY=1")
			rig.Check(t, m.control.AddApp(t.Context(), rig.App))
			stop(t, cmd)
			systemd.expect("STOPPING=1")
			systemd.expectNoMore()
		}
	}
}

func TestSystemdHearsNothingFromADaemonThatCannotStart(t *testing.T) {
	m, systemd := newMachine(t), newServiceManager(t, false)
	m.start(m.command()) // It holds the state directory.
	for _, flag := range []string{"--supervise=false", "--supervise"} {
		if _, exited := errors.AsType[*exec.ExitError](systemd.manage(m.command(flag)).Run()); !exited {
			t.Fatalf("%s: a second daemon did not fail", flag)
		}
		systemd.expectNoMore()
	}
}

func TestSystemdHearsThatAReloadIsOverWhenTheNewDaemonServes(t *testing.T) {
	m, systemd := newMachine(t), newServiceManager(t, false)
	supervisor := systemd.manage(m.command("--supervise"))
	first := m.start(supervisor)
	systemd.expect("READY=1")
	rig.Check(t, supervisor.Process.Signal(syscall.SIGHUP))
	systemd.expect("RELOADING=1\nMONOTONIC_USEC=")
	systemd.expect("READY=1")
	if status, err := m.control.Status(t.Context()); err != nil || status.PID == first.PID {
		t.Errorf("the daemon was %d, and is %d: %v", first.PID, status.PID, err)
	}
	stop(t, supervisor)
}

func TestTheDaemonServesThoughSystemdsSocketIsGone(t *testing.T) {
	m := newMachine(t)
	cmd := m.command()
	cmd.Env = append(cmd.Env, "NOTIFY_SOCKET=/nonexistent/socket")
	status := m.start(cmd)
	output := m.put("m", 10)
	m.dial(status, "hadoop").Get("map=m&reduce=0").Expect(t, rig.HadoopBody(0, output))
	stop(t, cmd)
}
