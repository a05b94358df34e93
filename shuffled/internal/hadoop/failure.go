package hadoop

import (
	"errors"
	"io/fs"
	"net"
	"net/url"
	"os"
	"sync/atomic"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/wire"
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

// connectionKind classifies a failed write. Neither kind is logged: a reducer
// that is short of memory drops its connection as a matter of routine.
func connectionKind(err error) kind {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return kindStalled
	}
	return kindDisconnected
}

// refusal is why a request is not served.
type refusal struct {
	status int
	kind   kind
	text   string // the reply's body
	cause  error  // for the log alone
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
	f.counters.fail(r.kind)
	var details []any
	if r.mapID != "" {
		ctx.Response.Header.Set(wire.HeaderFaultMap, url.QueryEscape(r.mapID))
		ctx.Response.Header.Set(wire.HeaderFault, r.kind.String())
		details = append(details, "app", string(ctx.QueryArgs().Peek("job")), "map", r.mapID)
	}
	const maxLogged = 2048 // The text can quote a stranger's request.
	text := r.text[:min(len(r.text), maxLogged)]
	if text == "" {
		text = fasthttp.StatusMessage(r.status)
	}
	details = append(details, "error", text)
	if r.cause != nil {
		details = append(details, "cause", r.cause)
	}
	f.warn("request failed", ctx.RemoteAddr(), r.kind, details...)
}

// warn logs a failure, unless there have been too many lately. The counters miss none.
func (f *Frontend) warn(message string, client net.Addr, k kind, details ...any) {
	if f.logLimit.Allow() {
		f.cfg.Logger.With("protocol", f.cfg.Dialect, "client", client.String(), "kind", k.String()).Warn(message, details...)
	}
}

type counters struct {
	requests, segments, bytes atomic.Int64
	failures                  [kindCount]atomic.Int64
}

func (c *counters) fail(k kind) { c.failures[k].Add(1) }

// Stats is a reading of a front end's counters.
type Stats struct {
	Requests, Segments, Bytes int64
	// Errors has the kinds of failure that have occurred.
	Errors map[string]int64
}

// Stats returns the counters.
func (f *Frontend) Stats() Stats {
	c := &f.counters
	stats := Stats{Requests: c.requests.Load(), Segments: c.segments.Load(), Bytes: c.bytes.Load(), Errors: map[string]int64{}}
	for k := range kindCount {
		if n := c.failures[k].Load(); n > 0 {
			stats.Errors[k.String()] = n
		}
	}
	return stats
}
