package fetcher

import (
	"context"
	"crypto/hmac"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/url"
	"slices"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/fetcher/internal/link"
	"github.com/shuffle/shuffle/internal/signed"
	"github.com/shuffle/shuffle/internal/wire"
)

// maxLookups bounds the questions about holders that are in flight.
const maxLookups = 8

// seek sets an item aside until the peers have been asked who holds it, and
// reports whether it did. That happens once, when no copy is left untried.
func (s *schedule) seek(it *item) bool {
	untried := func(address string) bool {
		h := s.host(address)
		return h != it.host && it.spentOn(h) == 0 && h.failures == 0 // One that has failed others may be resting for 5 s.
	}
	if !s.asksPeers || it.trouble.sought || slices.ContainsFunc(it.Hosts, untried) {
		return false
	}
	s.setState(it, delayed)
	it.batch, it.trouble.sought, s.seeking = nil, true, append(s.seeking, it)
	return true
}

// found ends what seek began.
func (s *schedule) found(it *item, holders []string, now time.Time) {
	if it.state != delayed {
		return
	}
	if it.Hosts = appendNew(slices.Clip(it.Hosts), holders); !s.place(it, now) {
		s.report(it, now)
	}
}

// mend handles damage that its host has been told of, and will have put right
// if it can. So a sole host gets one more try.
func (s *schedule) mend(b *batch, it *item, r result) {
	if !b.holds(it) || len(it.Hosts) > 1 || it.troubled().mended {
		s.blame(b, it, r)
		return
	}
	b.host.spoke()
	s.countTry(it, r)
	it.trouble.mended = true
	s.enqueue(it, b.host, r.ended)
}

// startLookups requires s.mu.
func (s *session) startLookups() {
	for ; s.lookups < maxLookups && len(s.schedule.seeking) > 0; s.lookups++ {
		it := s.schedule.seeking[0]
		s.schedule.seeking = s.schedule.seeking[1:]
		failed := it.host.address
		s.workers.Go(func() {
			holders := s.holders(it.MapID, failed)
			_ = s.update(func(now time.Time) error { // Once closed, nobody is listening.
				if s.lookups--; s.ctx.Err() == nil {
					s.schedule.found(it, holders, now)
				}
				return nil
			})
		})
	}
}

// holders returns the first answer from a peer, starting with the one that answered last.
func (s *session) holders(mapID, failed string) []string {
	const maxAsked = 4
	peers := s.config.Peers
	s.lastPeer.CompareAndSwap(0, 1+rand.Int64N(int64(len(peers))))
	first := int(s.lastPeer.Load())
	for i := first; i < first+min(len(peers), maxAsked); i++ {
		var answer struct{ Holders []string }
		if peer := peers[i%len(peers)]; peer != failed && s.post(s.ctx, peer, wire.RouteHolders, mapID, &answer) == nil {
			s.lastPeer.Store(int64(i%len(peers) + len(peers)))
			return slices.DeleteFunc(answer.Holders, func(host string) bool {
				_, err := portOf(host)
				return err != nil
			})
		}
	}
	return nil
}

// reportDamage reports whether the host keeps copies, and has now checked its own against the digests.
func (t *transfer) reportDamage(reply *link.Reply, m *wanted) bool {
	return t.pushed == nil && len(reply.Header.Peek(wire.HeaderCopies)) > 0 &&
		t.post(t.ctx, t.batch.host.address, wire.RouteSuspect, m.mapID, new(struct{})) == nil
}

// post makes a signed call about one output.
func (f *Fetcher) post(ctx context.Context, host, route, mapID string, answer any) error {
	body, _ := json.Marshal(map[string]any{"dag": f.config.DAG, "name": mapID}) // A string and a number cannot fail.
	target := route + "?app=" + url.QueryEscape(f.config.App)
	signature := f.key.Sign(signed.Call{Method: fasthttp.MethodPost, Target: target, Body: body}, time.Now())
	timeout := min(f.config.StallTimeout, 2*f.config.ConnectUnit)
	reply, err := f.pool.client.Do(ctx, &link.Request{
		Host: host, Received: &f.received, DialTimeout: f.config.ConnectUnit, ReplyTimeout: timeout, StallTimeout: timeout,
		Message: fmt.Appendf(nil, "POST %s HTTP/1.1\r\nHost: %s\r\n%s: %s\r\nContent-Length: %d\r\n\r\n%s", target, host, signed.Header, signature, len(body), body),
	})
	if err != nil {
		return err
	}
	defer reply.Close()
	const longestAnswer = 64 << 10
	if body, err = io.ReadAll(io.LimitReader(reply, longestAnswer)); err != nil {
		return err
	}
	if !hmac.Equal(reply.Header.Peek(signed.ReplyHeader), []byte(f.key.SignReply(signature, body))) {
		return errors.New("the reply is not signed with the application's secret")
	}
	return json.Unmarshal(body, answer) // The text of an error is not JSON.
}
