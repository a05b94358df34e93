package hadoop

import (
	"cmp"
	"errors"
	"io/fs"
	"net"
	"net/url"
	"os"
	"sync/atomic"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/wire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/send"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// kind is a class of failure, for counters and logs.
type kind int

const (
	kindRequest kind = iota
	kindAuth
	kindMissing
	kindCorrupt
	kindUnreadable
	kindPartition
	kindDelete
	kindOverloaded
	kindStalled
	kindDisconnected
	kindCount
)

var kindNames = [kindCount]string{
	kindRequest:      "request",
	kindAuth:         "auth",
	kindMissing:      wire.FaultMissing,
	kindCorrupt:      wire.FaultCorrupt,
	kindUnreadable:   wire.FaultUnreadable,
	kindPartition:    wire.FaultPartition,
	kindDelete:       "delete",
	kindOverloaded:   "overloaded",
	kindStalled:      "stalled",
	kindDisconnected: "disconnected",
}

func (k kind) String() string { return kindNames[k] }

// faultKind classifies the failure of a map output.
func faultKind(err error) kind {
	switch {
	case errors.Is(err, store.ErrMissing), errors.Is(err, fs.ErrNotExist):
		return kindMissing
	case errors.Is(err, format.ErrCorrupt), errors.Is(err, send.ErrTruncated):
		return kindCorrupt
	case errors.Is(err, store.ErrNoPartition):
		return kindPartition
	}
	return kindUnreadable
}

// lost counts a failed write. A client that has left is not logged: a reducer
// that is short of memory drops its connection as a matter of routine.
func (r *reply) lost(err error) {
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		r.frontend.counters.fail(kindDisconnected)
		return
	}
	r.frontend.fail("reply cut short", r.conn.RemoteAddr(), kindStalled, control.Failure{App: r.app.ID, Cause: "the client stopped reading"})
}

// refusal is why a request is not served.
type refusal struct {
	status int
	kind   kind
	text   string // the reply's body
	cause  error  // for the log alone
	app    string // once it is authenticated
	mapID  string // the map at fault, if one is
}

func badRequest(text string) *refusal {
	return &refusal{status: fasthttp.StatusBadRequest, kind: kindRequest, text: text}
}

func unauthorized(text string) *refusal {
	return &refusal{status: fasthttp.StatusUnauthorized, kind: kindAuth, text: text}
}

func mapFault(id []byte, err error) *refusal {
	return &refusal{status: fasthttp.StatusInternalServerError, kind: faultKind(err), text: err.Error(), mapID: string(id)}
}

func (r *refusal) blamesProducer() bool { return r.mapID != "" && r.kind != kindPartition }

// refuse makes the reply an error, and the connection's last.
func (f *Frontend) refuse(ctx *fasthttp.RequestCtx, r *refusal) {
	f.report(ctx, r)
	ctx.SetStatusCode(r.status)
	ctx.SetContentType("text/plain; charset=UTF-8")
	ctx.SetBodyString(r.text)
	ctx.SetConnectionClose()
}

// report counts and logs a refusal, and names its map in the reply's headers.
func (f *Frontend) report(ctx *fasthttp.RequestCtx, r *refusal) {
	ctx.Conn().(*conn).accepted.Linger()
	if r.mapID != "" {
		ctx.Response.Header.Set(wire.HeaderFaultMap, url.QueryEscape(r.mapID))
		ctx.Response.Header.Set(wire.HeaderFault, r.kind.String())
	}
	cause := cmp.Or(r.text, fasthttp.StatusMessage(r.status))
	if r.cause != nil {
		cause += ": " + r.cause.Error()
	}
	f.fail("request failed", ctx.RemoteAddr(), r.kind, control.Failure{App: r.app, Map: r.mapID, Cause: cause})
}

// reportPost counts and logs a POST that Config.Post has refused.
func (f *Frontend) reportPost(ctx *fasthttp.RequestCtx) {
	ctx.SetConnectionClose()
	k := kindRequest
	switch status := ctx.Response.StatusCode(); status {
	case fasthttp.StatusOK, fasthttp.StatusAccepted:
		return
	case fasthttp.StatusUnauthorized, fasthttp.StatusGone:
		k = kindAuth
	case fasthttp.StatusTooManyRequests:
		k = kindOverloaded
	case fasthttp.StatusInternalServerError:
		k = kindDelete
	}
	f.fail("request failed", ctx.RemoteAddr(), k, control.Failure{Cause: string(ctx.Path()) + ": " + string(ctx.Response.Body())})
}

// fail counts a failure, and completes and records its description.
func (f *Frontend) fail(message string, client net.Addr, k kind, failure control.Failure) {
	f.counters.fail(k)
	failure.Source, failure.Kind, failure.Client = string(f.cfg.Dialect), k.String(), client.String()
	f.cfg.Failures.Report(message, failure)
}

type counters struct {
	requests, segments, bytes atomic.Int64
	failures                  [kindCount]atomic.Int64
	latency                   observe.Latency
}

func (c *counters) fail(k kind) { c.failures[k].Add(1) }

// Stats is a reading of a front end's counters.
type Stats struct {
	Requests, Segments, Bytes int64
	// Errors has the kinds of failure that have occurred.
	Errors  map[string]int64
	Latency control.Latency
}

// Stats returns the counters.
func (f *Frontend) Stats() Stats {
	c := &f.counters
	stats := Stats{Requests: c.requests.Load(), Segments: c.segments.Load(), Bytes: c.bytes.Load(), Errors: map[string]int64{}}
	stats.Latency = c.latency.Read()
	for k := range kindCount {
		if n := c.failures[k].Load(); n > 0 {
			stats.Errors[k.String()] = n
		}
	}
	return stats
}
