// Package link is the fetcher's HTTP client. It owns its sockets, so that a
// transfer can be cancelled at any point and has a deadline for each read
// rather than for the whole reply.
package link

import (
	"bufio"
	"context"
	"crypto/tls"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/shuffle/shuffle/internal/wire"
)

const (
	// maxIdle bounds the descriptors that a fetch from a large cluster leaves open.
	maxIdle = 256
	// idleLifetime is how long an unused connection is kept. A server may well
	// close it sooner, which costs only a redial.
	idleLifetime = 30 * time.Second
)

// Client makes requests over connections that it keeps alive. It is safe for concurrent use.
type Client struct {
	Dial func(ctx context.Context, network, address string) (net.Conn, error)
	// TLS is nil for plain connections.
	TLS *tls.Config
	// BufferSize is what each request in flight holds. Reply headers must fit in it.
	BufferSize int

	buffers sync.Pool

	mu     sync.Mutex
	idle   []*conn // oldest first
	closed bool
}

type conn struct {
	// socket is what stream runs over. Closing it never blocks, as closing TLS can.
	socket, stream net.Conn
	host           string
	expiry         *time.Timer
}

// DialError means that no connection was made.
type DialError struct{ Err error }

func (e *DialError) Error() string { return e.Err.Error() }

// Unwrap returns the dialer's or the TLS handshake's error.
func (e *DialError) Unwrap() error { return e.Err }

func (c *Client) dial(ctx context.Context, host string, timeout time.Duration) (*conn, error) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	socket, err := c.Dial(ctx, "tcp", host)
	if err != nil {
		return nil, &DialError{err}
	}
	if c.TLS == nil {
		return &conn{socket: socket, stream: socket, host: host}, nil
	}
	secured := wire.TLSClient(socket, c.TLS, host)
	if err := secured.HandshakeContext(ctx); err != nil {
		_ = socket.Close()
		return nil, &DialError{err}
	}
	return &conn{socket: socket, stream: secured, host: host}, nil
}

// takeIdle returns the newest idle connection to host, or nil.
func (c *Client) takeIdle(host string) *conn {
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, idle := range slices.Backward(c.idle) {
		if idle.host == host {
			c.idle = slices.Delete(c.idle, i, i+1)
			idle.expiry.Stop()
			return idle
		}
	}
	return nil
}

func (c *Client) keep(used *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		_ = used.socket.Close()
		return
	}
	if len(c.idle) == maxIdle {
		c.dropIdle(0)
	}
	c.idle = append(c.idle, used)
	if used.expiry == nil {
		used.expiry = time.AfterFunc(idleLifetime, func() { c.expire(used) })
	} else {
		used.expiry.Reset(idleLifetime)
	}
}

func (c *Client) expire(old *conn) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if i := slices.Index(c.idle, old); i >= 0 {
		c.dropIdle(i)
	}
}

func (c *Client) dropIdle(i int) {
	c.idle[i].expiry.Stop()
	_ = c.idle[i].socket.Close()
	c.idle = slices.Delete(c.idle, i, i+1)
}

// Close closes the idle connections, and each busy one when its request ends.
func (c *Client) Close() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.closed = true
	for len(c.idle) > 0 {
		c.dropIdle(len(c.idle) - 1)
	}
}

func (c *Client) takeBuffer() *bufio.Reader {
	if buffer, ok := c.buffers.Get().(*bufio.Reader); ok {
		return buffer
	}
	return bufio.NewReaderSize(nil, c.BufferSize)
}
