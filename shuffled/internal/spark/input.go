package spark

import (
	"crypto/cipher"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"time"

	"github.com/shuffle/shuffle/shuffled/internal/spark/auth"
	"github.com/shuffle/shuffle/shuffled/internal/spark/frame"
)

// readBufferSize holds 390 chunk requests. The buffer grows for a larger frame, as that arrives.
const readBufferSize = 8 << 10

// input is what has been read from a connection.
type input struct {
	buffer     []byte
	start, end int           // of the bytes not yet consumed
	decrypt    cipher.Stream // nil without the AES engine
	reads      int           // made for the present frame
	renewed    time.Time     // when the deadline was last set
	ended      bool          // a read has failed
}

func (in *input) pending() []byte { return in.buffer[in.start:in.end] }

// nextFrame returns a frame without its length. The bytes last until the next read.
func (c *conn) nextFrame() ([]byte, error) {
	c.in.reads = 0
	if err := c.need(frame.LengthSize); err != nil {
		return nil, err
	}
	length := int64(binary.BigEndian.Uint64(c.in.pending()))
	if length <= frame.LengthSize || length > c.frameLimit() {
		return nil, c.refuseLength(length)
	}
	if err := c.need(int(length)); err != nil {
		return nil, err
	}
	body := c.in.pending()[frame.LengthSize:length]
	c.in.start += int(length)
	return body, nil
}

func (c *conn) frameLimit() int64 {
	if c.awaitsHandshake() {
		return maxEarlyFrame
	}
	return maxFrame
}

// refuseLength ends the connection, and names the likely reason for a frame's length.
func (c *conn) refuseLength(length int64) error {
	const tlsHandshake, rpcHead = 0x16, frame.LengthSize + 1 + 8
	switch {
	case length > frame.LengthSize && length < 1<<31: // Spark could have meant it.
		err := badRequest("a frame of %d bytes exceeds the limit of %d", length, c.frameLimit())
		if c.need(rpcHead) == nil {
			if r := frame.NewReader(c.in.pending()[frame.LengthSize:]); r.Byte() == frame.RPCRequest {
				_ = c.refuseRPC(r.Int64(), err) // The connection ends either way.
				return errEnded
			}
		}
		return c.hangUp(err)
	case c.in.decrypt != nil && !c.served:
		return c.hangUp(fmt.Errorf("the client's cipher is %w: it must be AES/CTR/NoPadding, not AES/GCM/NoPadding, "+
			"with spark.network.crypto.authEngineVersion=%d to match --spark-aes-version", auth.ErrUnsupported, c.cfg.AESVersion))
	case length>>56 == tlsHandshake:
		return c.hangUp(fmt.Errorf("TLS (spark.ssl.rpc.enabled) is %w on this port as it is configured", auth.ErrUnsupported))
	}
	return c.hangUp(badRequest("%d is not the length of a frame", length))
}

// need reads until size bytes are pending.
func (c *conn) need(size int) error {
	for c.in.end-c.in.start < size {
		if err := c.makeRoom(size); err != nil {
			return c.hangUp(err)
		}
		if err := c.read(); err != nil {
			return err
		}
	}
	return nil
}

// skip discards the size bytes that follow a frame.
func (c *conn) skip(size int) error {
	for size > 0 {
		if err := c.need(1); err != nil {
			return err
		}
		n := min(size, len(c.in.pending()))
		c.in.start, size = c.in.start+n, size-n
	}
	return nil
}

// makeRoom leaves space after the pending bytes, which are fewer than size.
func (c *conn) makeRoom(size int) error {
	in := &c.in
	pending := in.pending()
	switch old := len(in.buffer); {
	case len(pending) == old:
		grown := min(4*old, size)
		if err := c.reserve(int64(grown - old)); err != nil {
			return err
		}
		in.buffer = make([]byte, grown)
	case old > readBufferSize && size <= readBufferSize:
		c.release(int64(old - readBufferSize))
		in.buffer = make([]byte, readBufferSize)
	case in.start == 0:
		return nil
	}
	in.start, in.end = 0, copy(in.buffer, pending)
	return nil
}

// read sends the replies so far, and waits for more input.
func (c *conn) read() error {
	if err := c.flush(); err != nil {
		return err
	}
	in := &c.in
	if c.served && in.end == 0 && len(c.open) == 0 { // Closing now fails no request.
		if c.accepted.ShouldClose() {
			return errEnded
		}
		c.accepted.Idle()
	}
	// The timeout runs once for a frame to begin and once for it to end, so
	// dribbling bytes does not hold a connection. A whole handshake gets one.
	if in.reads++; in.renewed.IsZero() || in.reads <= 2 && !c.awaitsHandshake() {
		c.renewDeadline()
	}
	n, err := c.out.Read(in.buffer[in.end:])
	if n == 0 && err != nil {
		return c.readFailed(err)
	}
	c.accepted.Busy()
	if fresh := in.buffer[in.end:][:n]; in.decrypt != nil {
		in.decrypt.XORKeyStream(fresh, fresh)
	}
	in.end += n
	return nil
}

func (c *conn) renewDeadline() {
	// Moving a deadline locks a timer heap, so it is set a little late and moved seldom.
	slack := c.cfg.IdleTimeout / 16
	if time.Since(c.in.renewed) > slack {
		c.in.renewed = time.Now()
		_ = c.out.SetReadDeadline(c.in.renewed.Add(c.cfg.IdleTimeout + slack)) // If it fails, so does the read.
	}
}

func (c *conn) readFailed(err error) error {
	c.in.ended = true
	if _, notTLS := errors.AsType[tls.RecordHeaderError](err); notTLS {
		return c.hangUp(badRequest("this port needs TLS: set spark.ssl.rpc.enabled, or start the daemon with --spark-no-tls"))
	}
	if abandoned := c.in.end > 0 || len(c.open) > 0; abandoned && !errors.Is(err, net.ErrClosed) {
		return c.lost(err)
	}
	return errEnded
}
