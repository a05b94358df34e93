// Package hadoop is the front end for the HTTP shuffle protocol of Hadoop
// MapReduce, and for Tez's dialect of it.
package hadoop

import (
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"syscall"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/internal/wire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/accept"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/send"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// Dialect is chosen by port, since the two kinds of request look alike.
type Dialect string

// The dialects.
const (
	Hadoop Dialect = "hadoop"
	Tez    Dialect = "tez"
)

// maxRequestHead bounds the request line and headers together. Tez asks for up
// to 75 maps at once, which can pass the 4096 bytes that stock allows a line.
const maxRequestHead = 16 << 10

// Config is what a front end is made of.
type Config struct {
	Dialect Dialect
	// Port is the port that the daemon listens on, which clients sign.
	Port     int
	Apps     *apps.Registry
	Store    *store.Store
	Sender   *send.Sender
	Failures *observe.Failures
	// Post is offered each POST, and reports whether it has answered it.
	Post func(*fasthttp.RequestCtx) bool
	// Other is offered each request first, for another protocol that shares the port.
	Other func(*fasthttp.RequestCtx, *accept.Conn, *send.Conn) bool
	// BodyLimit may allow a POST a longer body than a head may be.
	BodyLimit func(*fasthttp.RequestHeader) fasthttp.RequestConfig
	// TLS is nil for plain HTTP.
	TLS *tls.Config
	// KeepAlive keeps connections open even for requests that do not ask.
	KeepAlive bool
	// IdleTimeout bounds the wait for a request, and the time that one takes to arrive.
	IdleTimeout time.Duration
	// Copies tells clients that a report of damage is acted on.
	Copies bool
	// CheckOwner serves only files that the application's user owns.
	CheckOwner bool
}

// Frontend serves one dialect on one port.
type Frontend struct {
	cfg            Config
	http           *fasthttp.Server
	keepAliveValue string
	counters       counters
}

// New returns a front end.
func New(cfg Config) *Frontend {
	f := &Frontend{
		cfg:            cfg,
		keepAliveValue: fmt.Sprintf("timeout=%d", max(cfg.IdleTimeout/time.Second, 1)),
	}
	f.http = &fasthttp.Server{
		Handler:                      f.handle,
		HeaderReceived:               cfg.BodyLimit,
		ErrorHandler:                 f.handleUnparsed,
		ConnState:                    trackRequests,
		ReadBufferSize:               maxRequestHead,
		WriteBufferSize:              1 << 10, // Only heads and error texts pass through it.
		MaxRequestBodySize:           maxRequestHead,
		ReadTimeout:                  cfg.IdleTimeout,
		IdleTimeout:                  cfg.IdleTimeout,
		DisablePreParseMultipartForm: true,
		NoDefaultServerHeader:        true,
		NoDefaultDate:                true,
		NoDefaultContentType:         true,
		SecureErrorLogMessage:        true,
	}
	return f
}

// conn is the connection as fasthttp sees it. Its writes are only queued, so
// the head of a reply shares one system call with the small segments after it.
type conn struct {
	*send.Conn
	accepted *accept.Conn
	request  request
	reply    reply
}

// Close leaves the socket to the accept loop.
func (c *conn) Close() error { return c.CloseWrite() }

// Read flushes first, since the client may be waiting for what is queued, such as a 100 Continue.
func (c *conn) Read(p []byte) (int, error) {
	if err := c.Flush(); err != nil {
		return 0, err
	}
	return c.Conn.Read(p)
}

func trackRequests(netConn net.Conn, state fasthttp.ConnState) {
	c := netConn.(*conn)
	switch {
	case state == fasthttp.StateActive:
		c.accepted.Busy()
	case state == fasthttp.StateIdle && c.Flush() == nil:
		c.accepted.Idle()
	}
}

// Serve answers the requests on a connection.
func (f *Frontend) Serve(accepted *accept.Conn) {
	c := &conn{Conn: f.cfg.Sender.NewConn(accepted.Socket, f.cfg.TLS), accepted: accepted}
	c.reply.frontend, c.reply.conn = f, c.Conn
	defer c.Flush() //nolint:errcheck // It returns the buffer after a panic.
	// Failures were counted where they arose, except for this one.
	var panicked *fasthttp.ErrBodyStreamWritePanic
	if err := f.http.ServeConn(c); errors.As(err, &panicked) {
		accepted.Panicked(err.Error(), "")
	}
}

// Refuse turns away a connection over the limit, as Hadoop's handler does and
// its fetcher expects: before any request, and with Retry-After in milliseconds.
func (f *Frontend) Refuse(accepted *accept.Conn) {
	const reply = "HTTP/1.1 429 Too Many Requests\r\n" +
		"Retry-After: 1000\r\n" +
		wire.HeaderName + ": " + wire.Name + "\r\n" +
		wire.HeaderVersion + ": " + wire.Version + "\r\n" +
		"Content-Length: 0\r\nConnection: close\r\n\r\n"
	f.fail("connection refused", accepted.Socket.RemoteAddr(), observe.KindOverloaded, control.Failure{Cause: "the port has reached --max-connections"})
	accepted.Busy()
	accepted.Linger()
	c := f.cfg.Sender.NewConn(accepted.Socket, f.cfg.TLS)
	// A client that has left needs no refusal. The deadline is for the TLS handshake.
	_ = c.SetReadDeadline(time.Now().Add(f.cfg.IdleTimeout))
	_, _ = c.Write([]byte(reply))
	_ = c.CloseWrite()
}

func (f *Frontend) handle(ctx *fasthttp.RequestCtx) {
	c := ctx.Conn().(*conn)
	startHead(ctx)
	if f.cfg.Other(ctx, c.accepted, c.Conn) {
		return
	}
	f.counters.requests.Add(1)
	if ctx.IsPost() && f.cfg.Post(ctx) {
		f.reportPost(ctx)
		return
	}
	request := &c.request
	if refused := request.parse(ctx, f.cfg.Dialect); refused != nil {
		f.refuse(ctx, refused)
		return
	}
	app, refused := f.authenticate(ctx, request)
	if refused == nil {
		c.accepted.Serves(&app.ID)
		if request.action == fetch {
			refused = f.fetch(ctx, c, app)
		} else {
			refused = f.delete(ctx, request, app)
		}
	}
	if refused != nil {
		if app != nil {
			refused.app = app.ID
		}
		f.refuse(ctx, refused)
	}
}

// handleUnparsed answers what never became a request.
func (f *Frontend) handleUnparsed(ctx *fasthttp.RequestCtx, err error) {
	startHead(ctx)
	var tooLong *fasthttp.ErrSmallBuffer
	var network net.Error
	switch {
	case errors.As(err, &tooLong):
		f.counters.requests.Add(1)
		f.refuse(ctx, &refusal{
			status: fasthttp.StatusRequestHeaderFieldsTooLarge, kind: observe.KindRequest,
			text: fmt.Sprintf("The request line and headers exceed %d bytes: ask for fewer maps at once", maxRequestHead),
		})
	case errors.Is(err, fasthttp.ErrBodyTooLarge):
		f.counters.requests.Add(1)
		f.refuse(ctx, &refusal{
			status: fasthttp.StatusRequestEntityTooLarge, kind: observe.KindRequest, text: fmt.Sprintf("The body exceeds %d bytes", f.http.MaxRequestBodySize),
		})
	case errors.As(err, &network) && network.Timeout():
		ctx.SetStatusCode(fasthttp.StatusRequestTimeout)
	case errors.Is(err, syscall.ECONNRESET):
		f.counters.failures.Add(observe.KindDisconnected)
	default:
		f.counters.requests.Add(1)
		f.refuse(ctx, &refusal{status: fasthttp.StatusBadRequest, kind: observe.KindRequest, text: "Malformed request", cause: err})
	}
}

// startHead sets the headers of every reply, spelled as stock spells them.
func startHead(ctx *fasthttp.RequestCtx) {
	head := &ctx.Response.Header
	head.DisableNormalizing()
	head.Set(wire.HeaderName, wire.Name)
	head.Set(wire.HeaderVersion, wire.Version)
}
