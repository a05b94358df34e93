package fetcher

import (
	"context"
	"crypto/tls"
	"errors"
	"net/url"
	"os"
	"slices"
	"time"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/fetcher/internal/link"
	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/wire"
)

// longestWaitForRoom is how long one transfer keeps a server waiting for the
// arena, well within any server's timeout, before it writes to disk instead.
const longestWaitForRoom = 10 * time.Second

// transfer fetches one batch, and tells the schedule how that went. It stops at
// the first fault, since the rest of the reply may be out of step; the inputs
// that it did not get to are queued again.
type transfer struct {
	*Fetcher
	ctx   context.Context
	batch *batch
	maps  []wanted

	// began is when the try of the next map to finish began.
	began    time.Time
	patience time.Duration
	receiver *receiver
}

// wanted is one input of a transfer. It copies what it needs of the item, which Fetcher.mu guards.
type wanted struct {
	item       *item
	mapID      string
	headerless []int
	// pieces is what has arrived, and bytes its stored size.
	pieces []*piece
	bytes  int64
}

// newTransfer requires s.mu.
func (s *session) newTransfer(b *batch) *transfer {
	t := &transfer{Fetcher: s.Fetcher, batch: b, maps: make([]wanted, len(b.items)), began: b.began, patience: longestWaitForRoom}
	t.ctx, b.abort = context.WithCancel(s.ctx)
	for i, it := range b.items {
		t.maps[i] = wanted{item: it, mapID: it.MapID}
		if it.trouble != nil {
			t.maps[i].headerless = slices.Clone(it.trouble.headerless)
		}
	}
	return t
}

func (t *transfer) run() {
	first, end := t.config.Partition, t.config.Partition+t.config.Partitions
	step := t.config.Partitions
	if t.config.DAG == 0 {
		step = 1
	}
	for first < end && t.request(first, step) {
		first += step
	}

	t.batch.abort()
	t.receiver.close()
	for _, m := range t.maps {
		t.discard(m.pieces...)
	}
	t.mu.Lock()
	t.schedule.finish(t.batch, time.Now())
	t.mu.Unlock()
	t.pool.giveBack(t.batch.host.address)
}

// request fetches some partitions of every map, and reports whether all went well.
func (t *transfer) request(first, count int) bool {
	host := t.batch.host.address
	message, replyHash := t.signedRequest(host, first, count, t.maps)
	request := link.Request{
		Host: host, Message: message, Received: &t.received,
		DialTimeout: t.batch.dialTimeout, ReplyTimeout: t.config.StallTimeout, StallTimeout: t.config.StallTimeout,
	}
	if t.batch.hasFallback {
		request.ReplyTimeout = min(request.ReplyTimeout, 2*t.config.ConnectUnit)
	}
	reply, err := t.pool.client.Do(t.ctx, &request)
	if err != nil {
		t.noReply(err, first)
		return false
	}
	defer reply.Close()
	if !t.accept(reply, replyHash, first) {
		return false
	}
	if t.receiver == nil {
		if t.receiver, err = t.newReceiver(t.ctx); err != nil {
			return false // The transfer was cancelled.
		}
	}
	for i := range t.maps {
		m := &t.maps[i]
		if partition, err := t.readMap(reply, m, first, count); err != nil {
			t.failMap(reply, m, partition, err)
			return false
		}
		if first+count == t.config.Partition+t.config.Partitions {
			t.deliver(m)
		}
	}
	return true
}

func (t *transfer) noReply(err error, partition int) {
	_, undialled := errors.AsType[*link.DialError](err)
	_, distrusted := errors.AsType[*tls.CertificateVerificationError](err)
	_, notTLS := errors.AsType[tls.RecordHeaderError](err)
	switch {
	case distrusted:
		t.tell((*schedule).blameAll, &fault{KindAuth, SidePath, partition, err})
	case notTLS || errors.Is(err, link.ErrNotHTTP):
		t.tell((*schedule).blameAll, &fault{KindProtocol, SidePath, partition, err})
	case undialled:
		t.tell((*schedule).unreachable, &fault{KindConnect, SidePath, partition, err})
	default:
		t.tell((*schedule).silent, pathFault(err, partition))
	}
}

func pathFault(err error, partition int) *fault {
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return &fault{KindTimeout, SidePath, partition, err}
	}
	return &fault{KindTruncated, SidePath, partition, err}
}

// accept reports whether a reply holds segments, and deals with it if not.
func (t *transfer) accept(reply *link.Reply, replyHash []byte, partition int) bool {
	status := reply.Header.StatusCode()
	if status == fasthttp.StatusTooManyRequests || status == fasthttp.StatusServiceUnavailable {
		pause := retryAfter(&reply.Header)
		t.tell(func(s *schedule, b *batch, r result) { s.busy(b, r, pause) },
			&fault{KindBusy, SidePath, partition, errors.New("the host has too many connections")})
		return false
	}
	t.tell(func(s *schedule, b *batch, _ result) { s.answered(b) }, nil)

	var refusal *fault
	var aboutAMap bool
	if status != fasthttp.StatusOK {
		refusal, aboutAMap = readRefusal(reply)
	} else if refusal = checkIdentity(&reply.Header, replyHash); refusal == nil {
		return true
	}
	if refusal.partition = partition; aboutAMap {
		t.blameNamedMap(reply, refusal)
	} else {
		t.tell((*schedule).blameAll, refusal)
	}
	return false
}

// blameNamedMap blames the map that our daemon names. A stock handler names none.
func (t *transfer) blameNamedMap(reply *link.Reply, f *fault) {
	named, _ := url.QueryUnescape(string(reply.Header.Peek(wire.HeaderFaultMap)))
	t.tell(func(s *schedule, b *batch, r result) {
		for _, it := range b.unfinished() {
			if it.MapID == named {
				s.blame(b, it, r)
				return
			}
		}
		s.suspect(b, r)
	}, f)
}

// failMap decides what an error in the midst of a reply means.
func (t *transfer) failMap(reply *link.Reply, m *wanted, partition int, err error) {
	blame := func(kind Kind, side Side) {
		t.tell(func(s *schedule, b *batch, r result) {
			r.bytes = m.bytes
			s.blame(b, m.item, r)
		}, &fault{kind, side, partition, err})
	}
	diskError, reported := errors.AsType[sourceError](err)
	local, ours := errors.AsType[storageError](err)
	switch {
	case ours:
		t.tell(func(s *schedule, _ *batch, _ result) { s.fatal = localError(local.error) }, nil)
	case reported:
		f := faultAtSource(&reply.Header, string(diskError), err)
		f.partition = partition
		t.blameNamedMap(reply, f)
	case err == format.ErrNoHeader:
		t.tell(func(*schedule, *batch, result) {
			trouble := m.item.troubled()
			trouble.headerless = append(trouble.headerless, partition)
		}, nil)
	case errors.Is(err, format.ErrTooLarge):
		if !t.growCodecMemory(err) {
			blame(KindTooLarge, SideConsumer)
		}
	case errors.Is(err, format.ErrWrongCodec), errors.Is(err, format.ErrWrongKey):
		if t.encodingProven.Load() {
			blame(KindCorrupt, SideProducer)
		} else {
			blame(KindEncoding, SideConsumer)
		}
	case errors.Is(err, format.ErrCorrupt), errors.Is(err, wire.ErrBadHeader):
		blame(KindCorrupt, SideProducer)
	default:
		t.tell(func(s *schedule, b *batch, r result) {
			r.bytes = m.bytes
			s.interrupted(b, m.item, r)
		}, pathFault(err, partition))
	}
}

// deliver hands over an input that has arrived whole.
func (t *transfer) deliver(m *wanted) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if t.schedule.arrived(t.batch, m.item, result{began: t.began, ended: now, bytes: m.bytes}) {
		for _, p := range m.pieces {
			t.hold(p)
		}
		m.pieces = nil
		t.actOnSchedule()
	}
	t.began = now
}

// tell passes an outcome to the schedule, unless the transfer was cancelled:
// whatever went wrong then is of our own making.
func (t *transfer) tell(outcome func(*schedule, *batch, result), f *fault) {
	_ = t.update(func(now time.Time) error { // Once closed, nobody is listening.
		if t.ctx.Err() == nil {
			outcome(t.schedule, t.batch, result{began: t.began, ended: now, fault: f})
		}
		return nil
	})
}
