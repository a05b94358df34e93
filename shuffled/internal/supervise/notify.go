package supervise

import (
	"fmt"
	"log/slog"
	"net"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const envNotify = "NOTIFY_SOCKET"

// Notifier tells systemd how the service stands, by the protocol of sd_notify(3).
// Its zero value, which is what a process gets elsewhere, does nothing.
type Notifier struct {
	socket string // a path, or an abstract name that starts with @
	logger *slog.Logger
}

// TakeNotifier hides the socket from child processes, so that under a supervisor only the supervisor speaks.
func TakeNotifier(logger *slog.Logger) Notifier {
	defer os.Unsetenv(envNotify)
	return Notifier{os.Getenv(envNotify), logger}
}

// Ready says that requests are being served.
func (n Notifier) Ready() { n.send("READY=1") }

// Stopping says that the transfers under way are the last.
func (n Notifier) Stopping() { n.send("STOPPING=1") }

// reloading says that the daemon is being replaced. Ready follows.
func (n Notifier) reloading() {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // Every system has this clock.
	n.send(fmt.Sprintf("RELOADING=1\nMONOTONIC_USEC=%d", time.Duration(now.Nano()).Microseconds()))
}

// send only logs a failure, since the daemon can serve all the same.
func (n Notifier) send(state string) {
	const timeout = 5 * time.Second // A datagram waits while the receiver's queue is full.
	if n.socket == "" {
		return
	}
	conn, err := net.Dial("unixgram", n.socket)
	if err == nil {
		defer conn.Close()
		_ = conn.SetWriteDeadline(time.Now().Add(timeout)) // If it fails, so does the write.
		_, err = conn.Write([]byte(state))
	}
	if err != nil {
		n.logger.Warn("systemd could not be notified", "state", state, "error", err)
	}
}
