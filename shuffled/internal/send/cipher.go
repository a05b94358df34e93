package send

import (
	"crypto/cipher"
	"net"
)

// Encrypt sends what is queued as it is, and every later byte through stream.
// That ends the use of sendfile. Reads are not affected.
func (c *Conn) Encrypt(stream cipher.Stream) error {
	err := c.Flush()
	c.Conn, c.transfer = encrypted{Conn: c.Conn, stream: stream}, nil
	return err
}

type encrypted struct {
	net.Conn
	stream cipher.Stream
}

// Write encrypts in place, since p is always the connection's own buffer.
func (e encrypted) Write(p []byte) (int, error) {
	e.stream.XORKeyStream(p, p)
	return e.Conn.Write(p)
}
