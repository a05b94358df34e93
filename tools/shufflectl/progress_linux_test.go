package main

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// openTerminal returns the two ends of a new pseudo-terminal.
func openTerminal(t *testing.T) (screen, device *os.File) {
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
	if err != nil {
		t.Skip("no pseudo-terminals here:", err)
	}
	screen = os.NewFile(uintptr(fd), "screen")
	t.Cleanup(func() { _ = screen.Close() })
	check(t, screen.SetReadDeadline(time.Now().Add(patience)))
	check(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	name := fmt.Sprint("/dev/pts/", must(unix.IoctlGetUint32(fd, unix.TIOCGPTN)))
	return screen, must(os.OpenFile(name, os.O_RDWR|unix.O_NOCTTY, 0))
}

func TestProgressShowsOnATerminalAndIsErased(t *testing.T) {
	sh := newShell(t)
	screen, device := openTerminal(t)
	command := sh.command(writeJob + "--dir a --map m --partitions 1")
	command.Stdout, command.Stderr = device, device
	stdin := must(command.StdinPipe())
	check(t, command.Start())
	check(t, device.Close())
	must(io.WriteString(stdin, numberedLines(0, 1, 100)))

	shown := bufio.NewReader(screen)
	for line := ""; !strings.Contains(line, "read 100 records"); {
		line = must(shown.ReadString('B'))
	}
	check(t, stdin.Close())
	check(t, command.Wait())
	if rest := must(shown.ReadString('\n')); !strings.HasSuffix(rest, "\r\x1b[Ka/usercache/alice/appcache/job/output/m/file.out\r\n") {
		t.Errorf("the terminal then got %q", rest)
	}
}
