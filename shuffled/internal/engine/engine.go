// Package engine is the front end for an engine's calls about its own
// application. They share the HTTP data ports, and are signed with its key.
package engine

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/internal/signed"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/routes"
)

// maxRemembered bounds one application's deletes whose signatures have not expired.
const maxRemembered = 16384

var errTooMany = fmt.Errorf("the application has made %d deletes and notes in the last minutes, which is the limit", maxRemembered)

// Answer carries out one of the calls in package routes, once it is authenticated.
type Answer func(route, id string, app *apps.App, body []byte) (status int, reply []byte)

// Frontend is safe for concurrent use.
type Frontend struct {
	apps     *apps.Registry
	carryOut Answer

	mu     sync.Mutex
	seen   map[string]map[[macLength]byte]time.Time // by application: the deletes, and when each expires
	pruned time.Time
}

// macLength is as much of the end of a signature as tells it from all others.
const macLength = 32

// New returns a front end.
func New(registry *apps.Registry, answer Answer) *Frontend {
	return &Frontend{apps: registry, carryOut: answer, seen: map[string]map[[macLength]byte]time.Time{}}
}

// Handle answers a POST, unless its route is none of ours.
func (f *Frontend) Handle(ctx *fasthttp.RequestCtx) (handled bool) {
	route := string(ctx.Path())
	if !slices.Contains(routes.All, route) {
		return false
	}
	status, reply := f.answer(ctx, route)
	ctx.SetStatusCode(status)
	ctx.SetBody(reply)
	return true
}

func (f *Frontend) answer(ctx *fasthttp.RequestCtx, route string) (status int, reply []byte) {
	id := ctx.QueryArgs().Peek("app")
	app := f.apps.Get(id)
	if app == nil {
		return routes.StatusUnknownApp, fmt.Appendf(nil, "%v: %.255q", apps.ErrUnknown, id)
	}
	key, err := signed.DeriveKey(app.Secret(), signed.Engine)
	if err != nil {
		return http.StatusInternalServerError, []byte(err.Error())
	}
	header := string(ctx.Request.Header.Peek(signed.Header))
	call := signed.Call{Method: string(ctx.Method()), Target: string(ctx.Request.Header.RequestURI()), Body: ctx.PostBody()}
	expires, err := key.Verify(header, call, time.Now())
	if err == nil && !slices.Contains(routes.Repeatable, route) {
		err = f.remember(app.ID, header, expires)
	}
	if errors.Is(err, errTooMany) {
		return http.StatusTooManyRequests, []byte(err.Error())
	} else if err != nil {
		return http.StatusUnauthorized, fmt.Appendf(nil, "%s: %v", app.ID, err)
	}
	status, reply = f.carryOut(route, app.ID, app, call.Body)
	ctx.Response.Header.Set(signed.ReplyHeader, key.SignReply(header, reply))
	return status, reply
}

// BodyLimit makes room for a note, but only for a caller that has signed its length.
func (f *Frontend) BodyLimit(head *fasthttp.RequestHeader) (limit fasthttp.RequestConfig) {
	if !head.IsPost() {
		return limit
	}
	target, err := url.ParseRequestURI(string(head.RequestURI()))
	if err != nil || target.Path != routes.PutNote {
		return limit
	}
	app := f.apps.Get([]byte(target.Query().Get("app")))
	if app == nil {
		return limit
	}
	key, err := signed.DeriveKey(app.Secret(), signed.Engine)
	if err == nil {
		call := signed.Call{Method: routes.LengthHeader, Target: string(head.RequestURI()), Body: strconv.AppendInt(nil, int64(head.ContentLength()), 10)}
		_, err = key.Verify(string(head.Peek(routes.LengthHeader)), call, time.Now())
	}
	if err == nil {
		limit.MaxRequestBodySize = routes.MaxBody
	}
	return limit
}

// remember refuses a delete that it has seen before, which could take the outputs of a stage that was run again.
func (f *Frontend) remember(app, header string, expires time.Time) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if now := time.Now(); now.Sub(f.pruned) > time.Second {
		f.pruned = now
		maps.DeleteFunc(f.seen, func(_ string, calls map[[macLength]byte]time.Time) bool {
			maps.DeleteFunc(calls, func(_ [macLength]byte, expires time.Time) bool { return now.After(expires) })
			return len(calls) == 0
		})
	}
	mac := [macLength]byte([]byte(header[len(header)-macLength:]))
	switch calls := f.seen[app]; {
	case !calls[mac].IsZero():
		return errors.New("the signature has been used before")
	case len(calls) >= maxRemembered:
		return errTooMany
	case calls == nil:
		f.seen[app] = map[[macLength]byte]time.Time{}
	}
	f.seen[app][mac] = expires
	return nil
}
