package hadoop

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"os"
	"sync/atomic"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/internal/wire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
)

// lost counts a failed write. A client that has left is not logged: a reducer
// that is short of memory drops its connection as a matter of routine.
func (r *reply) lost(err error) {
	if !errors.Is(err, os.ErrDeadlineExceeded) {
		r.frontend.counters.failures.Add(observe.KindDisconnected)
		return
	}
	r.frontend.fail("reply cut short", r.conn.RemoteAddr(), observe.KindStalled, control.Failure{App: r.app.ID, Cause: "the client stopped reading"})
}

// refusal is why a request is not served.
type refusal struct {
	status int
	kind   observe.Kind
	text   string // the reply's body
	cause  error  // for the log alone
	app    string // once it is authenticated
	mapID  string // the map at fault, if one is
}

func badRequest(text string) *refusal {
	return &refusal{status: fasthttp.StatusBadRequest, kind: observe.KindRequest, text: text}
}

func unauthorized(text string) *refusal {
	return &refusal{status: fasthttp.StatusUnauthorized, kind: observe.KindAuth, text: text}
}

func mapFault(id []byte, err error) *refusal {
	return &refusal{status: fasthttp.StatusInternalServerError, kind: observe.FaultKind(err), text: err.Error(), mapID: string(id)}
}

func (r *refusal) blamesProducer() bool { return r.mapID != "" && r.kind != observe.KindPartition }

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
		ctx.Response.Header.Set(wire.HeaderFault, string(r.kind))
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
	k := observe.KindRequest
	switch status := ctx.Response.StatusCode(); status {
	case fasthttp.StatusOK, fasthttp.StatusAccepted:
		return
	case fasthttp.StatusUnauthorized, fasthttp.StatusGone:
		k = observe.KindAuth
	case fasthttp.StatusTooManyRequests:
		k = observe.KindOverloaded
	case fasthttp.StatusInternalServerError:
		k = observe.KindDelete
	}
	f.fail("request failed", ctx.RemoteAddr(), k, control.Failure{Cause: string(ctx.Path()) + ": " + string(ctx.Response.Body())})
}

// fail counts a failure, and completes and records its description.
func (f *Frontend) fail(message string, client net.Addr, k observe.Kind, failure control.Failure) {
	f.counters.failures.Add(k)
	failure.Source, failure.Kind, failure.Client = string(f.cfg.Dialect), string(k), client.String()
	f.cfg.Failures.Report(message, failure)
}

type counters struct {
	requests, segments, bytes atomic.Int64
	failures                  observe.Errors
	latency                   observe.Latency
}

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
	return Stats{Requests: c.requests.Load(), Segments: c.segments.Load(), Bytes: c.bytes.Load(), Errors: c.failures.Read(), Latency: c.latency.Read()}
}
