// Package forksafe gives up ports and file locks at once, even in a process that
// starts others. A child has a copy of every descriptor from its fork until its
// exec, so after a plain Close a successor could still find them taken.
package forksafe

import (
	"errors"
	"net"
	"os"
	"sync/atomic"
	"syscall"
)

// Listen is net.Listen for TCP, except that the port is free once Close returns.
// Close ends the listening in every process, so the socket cannot be handed to another.
func Listen(address string) (net.Listener, error) {
	socket, err := net.Listen("tcp", address)
	if err != nil {
		return nil, err
	}
	return &listener{Listener: socket}, nil
}

type listener struct {
	net.Listener
	closing atomic.Bool
}

func (l *listener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	if err != nil && l.closing.Load() { // The shutdown wakes Accept with EINVAL.
		err = &net.OpError{Op: "accept", Net: "tcp", Addr: l.Addr(), Err: net.ErrClosed}
	}
	return conn, err
}

func (l *listener) Close() error {
	l.closing.Store(true)
	if raw, err := l.Listener.(*net.TCPListener).SyscallConn(); err == nil {
		// Only Linux shuts a listening socket down. Elsewhere the port is free a moment later.
		_ = raw.Control(func(fd uintptr) { _ = syscall.Shutdown(int(fd), syscall.SHUT_RDWR) })
	}
	return l.Listener.Close()
}

// CloseLocked closes a file, and releases its flock.
func CloseLocked(file *os.File) error {
	return errors.Join(os.NewSyscallError("flock", syscall.Flock(int(file.Fd()), syscall.LOCK_UN)), file.Close())
}
