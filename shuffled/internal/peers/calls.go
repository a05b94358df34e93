package peers

import (
	"context"
	"errors"
	"net"
	"time"

	"github.com/shuffle/shuffle/internal/peerwire"
)

const (
	// patience bounds each step of a call. It is long, for a sync to a busy disk:
	// a member that has gone is found by the heartbeats.
	patience = 2 * time.Minute
	// maxPooled bounds the idle streams to one service of one member.
	maxPooled = 4
	// poolTime is how long a caller keeps an idle stream. The callee waits longer.
	poolTime = patience / 2
)

// Extend gives the next step its time. Messages do so themselves, and a loop over raw bytes must.
func (c *Conn) Extend() error { return c.SetDeadline(time.Now().Add(patience)) }

// Send writes a message.
func (c *Conn) Send(message any) error {
	if err := c.Extend(); err != nil {
		return err
	}
	return peerwire.Send(c, message)
}

// Receive reads a message, and not a byte more.
func (c *Conn) Receive(message any) error {
	if err := c.Extend(); err != nil {
		return err
	}
	return peerwire.Receive(c, message, func() {
		if c.replied = true; c.accepted != nil {
			c.Busy()
		}
	})
}

// Reply sends a result, or the refusal if that is not nil.
func (c *Conn) Reply(result any, refusal error) error {
	if refusal != nil {
		return c.Send(peerwire.Reply{Refusal: peerwire.Refusal(refusal.Error())})
	}
	return c.Send(peerwire.Reply{Result: result})
}

// Result reads a reply into result, which may be nil, or returns its [peerwire.Refusal].
func (c *Conn) Result(result any) error { return peerwire.Result(c.Receive, result) }

// Ask sends a message and reads the reply.
func (c *Conn) Ask(message, result any) error {
	if err := c.Send(message); err != nil {
		return err
	}
	return c.Result(result)
}

// HandleCalls registers a service whose streams carry one call after another.
// Answer must start by receiving a message. Its error ends the stream.
func (c *Cluster) HandleCalls(service string, answer func(*Conn) error) {
	c.Handle(service, func(conn *Conn) {
		// If the caller goes down in the middle of a call, the answer must not wait for it.
		if m, err := c.find(conn.Peer); err == nil {
			c.mu.Lock()
			m.busy[conn] = true
			c.mu.Unlock()
			defer c.giveBack(m, service, conn, false)
		}
		for answer(conn) == nil {
			conn.Idle()
		}
	})
}

// Call runs one exchange with a service that [Cluster.HandleCalls] registered,
// on a pooled stream. It is cut short if ctx ends or the member goes down. If a
// stream turns out to have been closed while idle, the exchange is run again.
// An exchange that returns nil or a [peerwire.Refusal] must have left nothing unread.
func (c *Cluster) Call(ctx context.Context, address, service string, exchange func(*Conn) error) error {
	m, err := c.find(address)
	if err != nil {
		return err
	}
	for {
		conn := c.takeIdle(m, service)
		pooled := conn != nil
		if !pooled {
			if conn, err = c.dialFor(ctx, m, service); err != nil {
				return err
			}
		}
		conn.replied = false
		stop := context.AfterFunc(ctx, func() { conn.socket.Close() })
		err = exchange(conn)
		replied := conn.replied
		if !stop() && err != nil {
			err = ctx.Err()
		}
		c.giveBack(m, service, conn, ctx.Err() == nil && (err == nil || errors.As(err, new(peerwire.Refusal))))
		if err == nil || !pooled || replied || ctx.Err() != nil || errors.Is(err, net.ErrClosed) {
			return err
		}
	}
}

// dialFor gives a member as long to open a stream as to answer a heartbeat.
func (c *Cluster) dialFor(ctx context.Context, m found, service string) (*Conn, error) {
	ctx, cancel := context.WithTimeout(ctx, heartbeatTimeout)
	defer cancel()
	conn, err := c.Dial(ctx, m.address, service)
	if err != nil {
		return nil, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.closed {
		conn.socket.Close()
		return nil, net.ErrClosed
	}
	m.busy[conn] = true
	return conn, nil
}

func (c *Cluster) takeIdle(m found, service string) *Conn {
	c.mu.Lock()
	defer c.mu.Unlock()
	for pool := m.pool[service]; len(pool) > 0; {
		conn := pool[len(pool)-1]
		pool = pool[:len(pool)-1]
		if m.pool[service] = pool; time.Since(conn.lastUsed) < poolTime {
			m.busy[conn] = true
			return conn
		}
		conn.socket.Close()
	}
	return nil
}

func (c *Cluster) giveBack(m found, service string, conn *Conn, reusable bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(m.busy, conn)
	if !reusable || c.closed || c.members[m.address] != m.member || len(m.pool[service]) >= maxPooled {
		conn.socket.Close()
		return
	}
	conn.lastUsed = time.Now()
	m.pool[service] = append(m.pool[service], conn)
}
