package sparktest

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"net"
	"reflect"
	"strings"
	"syscall"
	"testing"
	"time"

	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

// Encode returns the fields as Spark writes them. A string or a slice gets a count.
func Encode(fields ...any) (b []byte) {
	for _, field := range fields {
		value := reflect.ValueOf(field)
		if text, ok := field.(string); ok {
			b = append(append(b, Encode(int32(len(text)))...), text...)
			continue
		}
		if value.Kind() == reflect.Slice {
			b = append(b, Encode(int32(value.Len()))...)
		}
		if encoded, err := binary.Append(b, binary.BigEndian, field); err == nil {
			b = encoded
			continue
		}
		for i := range value.Len() { // Its elements vary in size.
			b = append(b, Encode(value.Index(i).Interface())...)
		}
	}
	return b
}

// Frame returns a frame of the given type.
func Frame(frameType byte, fields ...any) []byte {
	body := Encode(fields...)
	return append(Encode(int64(8+1+len(body)), frameType), body...)
}

// RPC returns the frame that carries a payload.
func RPC(payload []byte) []byte { return Frame(3, int64(77), payload) }

// Chunks returns the requests for the first count chunks of a stream.
func Chunks(stream int64, count int) (requests []byte) {
	for chunk := range int32(count) {
		requests = append(requests, Frame(0, stream, chunk)...)
	}
	return requests
}

// Reply is a frame from the server.
type Reply struct {
	Type byte
	// ID is the request's or the stream's. Name is a streamed chunk's.
	ID    int64
	Chunk int32
	Name  string
	// Body is the block, the payload or the error's text.
	Body []byte
}

// Failed reports whether the reply is of a type that carries an error.
func (r Reply) Failed() bool { return r.Type == 2 || r.Type == 5 || r.Type == 8 }

// Expect fails the test unless the reply is a success with this body.
func (r Reply) Expect(t testing.TB, body []byte) {
	t.Helper()
	if r.Failed() || !bytes.Equal(r.Body, body) {
		t.Fatalf("got type %d with %d bytes %.300q; want %d bytes %.60q", r.Type, len(r.Body), r.Body, len(body), body)
	}
}

// ExpectFailure fails the test unless the reply is an error that holds this text.
func (r Reply) ExpectFailure(t testing.TB, text string) {
	t.Helper()
	if !r.Failed() || !strings.Contains(string(r.Body), text) {
		t.Fatalf("got type %d with %.300q; want a failure that says %q", r.Type, r.Body, text)
	}
}

// ReadReply reads a frame, and the block after it if there is one.
func ReadReply(r io.Reader) (reply Reply, err error) {
	var length int64
	if err := binary.Read(r, binary.BigEndian, &length); err != nil {
		return reply, err
	}
	body := make([]byte, length-8)
	if _, err := io.ReadFull(r, body); err != nil {
		return reply, err
	}
	take := func(n int) (field []byte) {
		field, body = body[:n], body[n:]
		return field
	}
	int32At := func() int32 { return int32(binary.BigEndian.Uint32(take(4))) }
	int64At := func() int64 { return int64(binary.BigEndian.Uint64(take(8))) }
	switch reply.Type = take(1)[0]; reply.Type {
	case 1, 2:
		reply.ID, reply.Chunk = int64At(), int32At()
	case 4, 5:
		reply.ID = int64At()
	case 7, 8:
		reply.Name = string(take(int(int32At())))
	}
	switch reply.Type {
	case 1:
		reply.Body = take(len(body))
	case 7:
		reply.Body = make([]byte, int64At())
		_, err = io.ReadFull(r, reply.Body)
	default:
		reply.Body = take(int(int32At()))
	}
	if len(body) > 0 {
		return reply, errors.New("the frame is longer than its fields")
	}
	return reply, err
}

// Client is one connection.
type Client struct {
	Conn   net.Conn
	Reader io.Reader
	writer io.Writer
	t      testing.TB
}

// Dial connects until the end of the test.
func Dial(t testing.TB, address string) *Client {
	t.Helper()
	conn, err := net.DialTimeout("tcp", address, rig.Patience)
	rig.Check(t, err)
	return NewClient(t, conn)
}

// NewClient uses conn until the end of the test.
func NewClient(t testing.TB, conn net.Conn) *Client {
	t.Helper()
	t.Cleanup(func() { conn.Close() })
	rig.Check(t, conn.SetDeadline(time.Now().Add(rig.Patience)))
	return &Client{Conn: conn, Reader: bufio.NewReader(conn), writer: conn, t: t}
}

// Send writes frames.
func (c *Client) Send(frames []byte) {
	c.t.Helper()
	_, err := c.writer.Write(frames)
	rig.Check(c.t, err)
}

// Receive reads the next reply.
func (c *Client) Receive() Reply {
	c.t.Helper()
	reply, err := ReadReply(c.Reader)
	rig.Check(c.t, err)
	return reply
}

// Call makes an RPC.
func (c *Client) Call(payload []byte) Reply {
	c.t.Helper()
	c.Send(RPC(payload))
	reply := c.Receive()
	if reply.ID != 77 || reply.Type != 4 && reply.Type != 5 {
		c.t.Fatalf("an RPC got a reply of type %d and id %d", reply.Type, reply.ID)
	}
	return reply
}

// Register registers an executor.
func (c *Client) Register(e Executor) {
	c.t.Helper()
	c.Call(e.Register()).Expect(c.t, nil)
}

// OpenStream makes an RPC that must open a stream.
func (c *Client) OpenStream(payload []byte) (stream int64, chunks int) {
	c.t.Helper()
	reply := c.Call(payload)
	if reply.Failed() || len(reply.Body) != 13 || reply.Body[0] != 3 {
		c.t.Fatalf("got %.300q in place of a stream", reply.Body)
	}
	return int64(binary.BigEndian.Uint64(reply.Body[1:])), int(binary.BigEndian.Uint32(reply.Body[9:]))
}

// Fetch opens a stream, asks for all its chunks at once, and returns the replies.
func (c *Client) Fetch(payload []byte) (replies []Reply) {
	c.t.Helper()
	stream, count := c.OpenStream(payload)
	sent := make(chan error, 1)
	go func() {
		_, err := c.writer.Write(Chunks(stream, count))
		sent <- err
	}()
	for chunk := range int32(count) {
		reply := c.Receive()
		if reply.Type > 2 || reply.ID != stream || reply.Chunk != chunk {
			c.t.Fatalf("chunk %d of %d got type %d, chunk %d of %d", chunk, stream, reply.Type, reply.Chunk, reply.ID)
		}
		replies = append(replies, reply)
	}
	rig.Check(c.t, <-sent)
	return replies
}

// ExpectBlocks fails the test unless a fetch gives exactly these blocks.
func (c *Client) ExpectBlocks(payload []byte, blocks ...[]byte) {
	c.t.Helper()
	replies := c.Fetch(payload)
	if len(replies) != len(blocks) {
		c.t.Fatalf("got %d chunks, want %d", len(replies), len(blocks))
	}
	for i, reply := range replies {
		reply.Expect(c.t, blocks[i])
	}
}

// ExpectClose fails the test unless the server ends the connection with nothing more to say.
func (c *Client) ExpectClose() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.Reader); err != nil && !errors.Is(err, syscall.ECONNRESET) || len(rest) > 0 {
		c.t.Fatalf("expected the connection to end, and got %.200q, %v", rest, err)
	}
}
