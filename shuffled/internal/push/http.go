package push

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/internal/pushwire"
	"github.com/shuffle/shuffle/internal/signed"
	"github.com/shuffle/shuffle/internal/wire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/accept"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/send"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// Handle answers a request on an HTTP data port, unless its route is none of ours.
func (f *Frontend) Handle(ctx *fasthttp.RequestCtx, accepted *accept.Conn, conn *send.Conn) (handled bool) {
	target := ctx.Request.Header.RequestURI()
	switch {
	case string(target) == pushwire.LinkRoute && ctx.IsPost():
		// The link lasts as long as the connection, so no HTTP reply can follow it.
		defer accepted.Socket.Close()
		ctx.SetConnectionClose()
		stream := flushing{conn}
		if _, err := io.WriteString(stream, pushwire.Upgraded); err == nil {
			f.serveLink(stream, accepted, fromClient, func(app *apps.App) { accepted.Serves(&app.ID) })
		}
	case len(target) > len(readPrefix) && string(target[:len(readPrefix)]) == readPrefix && ctx.IsGet():
		f.requests.Add(1)
		f.read(ctx, accepted, conn)
	default:
		return false
	}
	return true
}

const readPrefix = pushwire.ReadRoute + "?"

// flushing sends each write at once.
type flushing struct{ *send.Conn }

func (c flushing) Write(p []byte) (int, error) {
	n, err := c.Conn.Write(p)
	if err == nil {
		err = c.Flush()
	}
	return n, err
}

// read answers with exactly the range that is asked for. Cursors are positions, so a reader always moves on.
func (f *Frontend) read(ctx *fasthttp.RequestCtx, accepted *accept.Conn, conn *send.Conn) {
	args := ctx.QueryArgs()
	body := &chunk{frontend: f, conn: conn, began: ctx.Time(), failure: control.Failure{Client: ctx.RemoteAddr().String()}}
	refuse := func(status int, kind observe.Kind, err error) {
		body.failure.Cause = err.Error()
		f.fail(kind, body.failure)
		accepted.Linger()
		ctx.SetStatusCode(status)
		ctx.SetBodyString(err.Error())
		ctx.SetConnectionClose()
	}
	if body.app = f.cfg.Apps.Get(args.Peek("app")); body.app == nil {
		refuse(fasthttp.StatusGone, observe.KindAuth, fmt.Errorf("%w: %.255q", apps.ErrUnknown, args.Peek("app")))
		return
	}
	key, signature := keyOf(body.app), string(ctx.Request.Header.Peek(signed.Header))
	if _, err := key.Verify(signature, signed.Call{Method: fasthttp.MethodGet, Target: string(ctx.Request.Header.RequestURI())}, time.Now()); err != nil {
		refuse(fasthttp.StatusUnauthorized, observe.KindAuth, err)
		return
	}
	accepted.Serves(&body.app.ID)

	var id pushwire.LocationID
	shuffle := string(args.Peek("shuffle"))
	offset, badOffset := args.GetUint("offset")
	length, badLength := args.GetUint("length")
	if err := errors.Join(layout.CheckName("shuffle's name", shuffle), id.UnmarshalText(args.Peek("location")), badOffset, badLength); err != nil {
		refuse(fasthttp.StatusBadRequest, observe.KindRequest, err)
		return
	}
	body.failure.App, body.failure.Map = body.app.ID, shuffle+"/"+id.String()
	if err := body.locate(int64(offset), int64(length)); err != nil {
		ctx.Response.Header.Set(wire.HeaderFault, string(observe.FaultKind(err)))
		refuse(fasthttp.StatusInternalServerError, observe.FaultKind(err), err)
		return
	}
	if accepted.ShouldClose() {
		ctx.SetConnectionClose()
	}
	ctx.Response.Header.Set(signed.ReplyHeader, key.SignReply(signature, nil))
	ctx.Response.ImmediateHeaderFlush = true // into the connection's queue, ahead of the body
	ctx.SetBodyStream(body, length)
}

// chunk is the body of a read.
type chunk struct {
	frontend *Frontend
	conn     *send.Conn
	app      *apps.App
	began    time.Time
	// failure describes the request, should it fail.
	failure control.Failure

	file           *store.File
	offset, length int64
}

func (c *chunk) locate(offset, length int64) (err error) {
	files, path := c.frontend.cfg.Store, store.Path{Name: c.app.Dir + "/" + filesDir + "/" + c.failure.Map}
	output := files.Cached([]byte(path.Name))
	if output == nil {
		if output, err = files.Load(path.Name, store.Spec{Index: path, Data: path, ReadIndex: readHeader, App: c.app.ID}); err != nil {
			return err
		}
	}
	c.file, c.offset, c.length = output.Data(), int64(len(fileHeader))+offset, length
	if size := c.file.Size() - int64(len(fileHeader)); offset > size-length {
		c.file.Doubt()
		return fmt.Errorf("%s: %w: %d bytes at %d are asked for, and it has %d", c.file.Name(), send.ErrTruncated, length, offset, size)
	}
	return nil
}

// readHeader stands in for an index, which a pushed file does not need.
func readHeader(name string, r io.ReaderAt, _ int64) (format.Index, error) {
	const versionAt = len(fileHeader) - 1
	header := make([]byte, len(fileHeader))
	switch _, err := r.ReadAt(header, 0); {
	case err != nil && err != io.EOF:
		return nil, err
	case string(header[:versionAt]) != fileHeader[:versionAt]:
		return nil, fmt.Errorf("%s: %w: it is not a pushed file", name, format.ErrCorrupt)
	case header[versionAt] != fileHeader[versionAt]:
		return nil, fmt.Errorf("%s has version %d, and this daemon knows only %d", name, header[versionAt], fileHeader[versionAt])
	}
	return nil, nil
}

// WriteTo sends the body. It passes over fasthttp's writer, which would hide the socket from sendfile.
func (c *chunk) WriteTo(io.Writer) (int64, error) {
	err := c.conn.WriteRange(c.file, c.offset, c.length)
	if err == nil {
		err = c.conn.Flush()
	}
	if _, ofFile := errors.AsType[*send.FileError](err); ofFile {
		c.file.Doubt()
		c.failure.Cause = err.Error()
		c.frontend.fail(observe.FaultKind(err), c.failure)
	}
	if err != nil {
		return 0, err
	}
	c.frontend.bytes.Add(c.length)
	c.frontend.latency.Add(time.Since(c.began))
	c.app.Usage.Add(c.length)
	return c.length, nil
}

// SupportsBodyWriteTo tells fasthttp to call WriteTo.
func (*chunk) SupportsBodyWriteTo() bool { return true }

// Read is there only to make a chunk a body stream.
func (*chunk) Read([]byte) (int, error) { return 0, errors.ErrUnsupported }
