// Package testrig gives the daemon's tests map outputs, and a client that is
// independent of both fasthttp and the fetcher.
package testrig

import (
	"bufio"
	"bytes"
	"fmt"
	"hash/crc32"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/internal/wire"
	"github.com/shuffle/shuffle/shuffled/control"
)

// Patience bounds every wait. Only a failing test uses it up.
const Patience = 60 * time.Second

// App is the application that most tests use.
var App = control.App{ID: "job_1_0001", User: "user", Secret: []byte("\x00binary\xffsecret")}

// Check ends the test if err is not nil.
func Check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// Eventually waits until done returns true.
func Eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(Patience); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// Output is a map output of arbitrary bytes, which is all the same to the daemon.
type Output struct {
	ID    string
	Index format.Index
	Data  []byte
}

// NewOutput returns an output with segments of the given sizes. Its bytes depend on id and sizes.
func NewOutput(id string, sizes ...int) Output {
	output := Output{ID: id}
	var total int64
	for _, size := range sizes {
		output.Index = append(output.Index, format.Extent{Offset: total, StoredLength: int64(size), RawLength: 2 * int64(size)})
		total += int64(size)
	}
	var seed [32]byte
	copy(seed[:], fmt.Sprint(crc32.ChecksumIEEE([]byte(id)), total))
	output.Data = make([]byte, total)
	_, _ = rand.NewChaCha8(seed).Read(output.Data) // It cannot fail.
	return output
}

// Write puts the output beneath a local directory, and returns its own directory.
func (o Output) Write(t testing.TB, localDir string, app control.App, dag int) string {
	t.Helper()
	dir := filepath.Join(localDir, layout.AppDir(app.User, app.ID), layout.OutputsDir(dag), o.ID)
	Check(t, os.MkdirAll(dir, 0o755))
	Check(t, os.WriteFile(filepath.Join(dir, layout.DataFile), o.Data, 0o640))
	Check(t, os.WriteFile(filepath.Join(dir, layout.IndexFile), o.Index.Bytes(), 0o640))
	return dir
}

// HadoopBody returns what Hadoop's dialect sends for one partition of the outputs.
func HadoopBody(partition int, outputs ...Output) []byte {
	var parts [][]byte
	for _, o := range outputs {
		parts = append(parts, o.appendRange(nil, partition, partition))
	}
	return bytes.Join(parts, nil)
}

// TezBody returns what Tez's dialect sends for a range of partitions of the outputs.
func TezBody(first, last int, outputs ...Output) []byte {
	var parts [][]byte
	for _, o := range outputs {
		parts = append(parts, o.appendRange(format.AppendVLong(nil, int64(last-first+1)), first, last))
	}
	return bytes.Join(parts, nil)
}

func (o Output) appendRange(body []byte, first, last int) []byte {
	for partition := first; partition <= last; partition++ {
		body = wire.AppendSegmentHeader(body, o.ID, partition, o.Index[partition])
	}
	for _, extent := range o.Index[first : last+1] {
		if extent.StoredLength > 0 {
			body = append(body, o.Data[extent.Offset:][:extent.StoredLength]...)
		}
	}
	return body
}

// Client is one connection to a daemon.
type Client struct {
	net.Conn
	Reader *bufio.Reader
	// App and Algorithm sign the requests.
	App       control.App
	Algorithm string

	t testing.TB
}

// Dial connects until the end of the test.
func Dial(t testing.TB, address string) *Client {
	t.Helper()
	conn, err := net.DialTimeout("tcp", address, Patience)
	Check(t, err)
	return NewClient(t, conn)
}

// NewClient uses conn until the end of the test.
func NewClient(t testing.TB, conn net.Conn) *Client {
	t.Helper()
	t.Cleanup(func() { conn.Close() })
	Check(t, conn.SetDeadline(time.Now().Add(Patience)))
	return &Client{Conn: conn, Reader: bufio.NewReader(conn), App: App, t: t}
}

// Request returns a signed request with the query, after the application's id.
func (c *Client) Request(query string) []byte {
	return c.Sign(wire.Path + "?job=" + c.App.ID + "&" + query)
}

// Sign returns a signed request for the target.
func (c *Client) Sign(target string) []byte {
	signer, err := wire.NewSigner(c.Algorithm, c.App.Secret)
	Check(c.t, err)
	hash := signer.AppendURLHash(nil, c.RemoteAddr().(*net.TCPAddr).Port, []byte(target))
	return fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: test\r\nUrlHash: %s\r\nname: mapreduce\r\nversion: 1.0.0\r\n\r\n", target, hash)
}

// Send writes a request.
func (c *Client) Send(request []byte) {
	c.t.Helper()
	_, err := c.Write(request)
	Check(c.t, err)
}

// Reply is a whole reply.
type Reply struct {
	Status int
	Header http.Header
	Body   []byte
	// Err is why the body ended early, if it did.
	Err error
	// Closes says that the daemon announced the end of the connection.
	Closes bool
}

// ReadReply reads the next reply.
func ReadReply(t testing.TB, r *bufio.Reader) Reply {
	t.Helper()
	response, err := http.ReadResponse(r, nil)
	Check(t, err)
	defer response.Body.Close()
	// Growing a large buffer step by step is slow under the race detector.
	body := bytes.NewBuffer(make([]byte, 0, min(max(response.ContentLength, 0), 64<<20)+bytes.MinRead))
	_, err = body.ReadFrom(response.Body)
	return Reply{Status: response.StatusCode, Header: response.Header, Body: body.Bytes(), Err: err, Closes: response.Close}
}

// Receive reads the next reply.
func (c *Client) Receive() Reply {
	c.t.Helper()
	return ReadReply(c.t, c.Reader)
}

// AwaitReply returns once a reply has begun, and consumes none of it.
func (c *Client) AwaitReply() {
	c.t.Helper()
	_, err := c.Reader.Peek(1)
	Check(c.t, err)
}

// Get sends a signed request and reads its reply.
func (c *Client) Get(query string) Reply {
	c.t.Helper()
	c.Send(c.Request(query))
	return c.Receive()
}

// ExpectClose fails the test unless the daemon closes the connection with nothing more to say.
func (c *Client) ExpectClose() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.Reader); err != nil || len(rest) > 0 {
		c.t.Fatalf("expected the connection to end, and got %d more bytes, %v", len(rest), err)
	}
}

// Expect fails the test unless the reply is a success with exactly this body.
func (r Reply) Expect(t testing.TB, body []byte) {
	t.Helper()
	if r.Status != http.StatusOK || r.Err != nil || !bytes.Equal(r.Body, body) {
		t.Fatalf("got status %d, error %v and %d bytes %.120q; want 200 and %d bytes %.60q", r.Status, r.Err, len(r.Body), r.Body, len(body), body)
	}
}

// ExpectFault fails the test unless the reply has this status, and blames this map in this way.
func (r Reply) ExpectFault(t testing.TB, status int, escapedMap, fault string) {
	t.Helper()
	gotMap, gotFault := r.Header.Get(wire.HeaderFaultMap), r.Header.Get(wire.HeaderFault)
	if r.Status != status || gotMap != escapedMap || gotFault != fault || !r.Closes {
		t.Fatalf("got status %d, map %q, fault %q, close %t, body %.200q; want %d, %q, %q and a close",
			r.Status, gotMap, gotFault, r.Closes, r.Body, status, escapedMap, fault)
	}
}
