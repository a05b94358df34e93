package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"time"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/shuffled/internal/peers"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
)

// A daemon answers these calls from its own catalog alone, so none is ever forwarded.
//
//	Ask      → answers
//	Offer    → a verdict; if that wants it: the data and the index → a verdict
//	Get      → the manifest, the data and the index
//	Suspect  → nothing, once the holder has begun to check its files
//	Claims   → whether the application's current run was registered there, and still is
const service = "copies"

// call has one field set.
type call struct {
	Ask     []question `json:"ask,omitempty"`
	Offer   *offer     `json:"offer,omitempty"`
	Get     *key       `json:"get,omitempty"`
	Suspect *key       `json:"suspect,omitempty"`
	Claims  string     `json:"claims,omitempty"`
}

// holding says that a daemon holds an output.
type holding struct {
	Manifest *copyfile.Manifest `json:"manifest"`
	Original bool               `json:"original,omitempty"`
}

type question struct {
	key
	// Ours is what the caller holds, if anything.
	Ours *holding `json:"ours,omitempty"`
	// Leaving says that the caller is draining. It will rely on the answer, so ours must not be dropped for the sake of its own.
	Leaving bool `json:"leaving,omitempty"`
}

type answers struct {
	// Held has an element for each question, nil for what is not held.
	Held     []*holding `json:"held"`
	Draining bool       `json:"draining,omitempty"`
}

type offer struct {
	Manifest *copyfile.Manifest `json:"manifest"`
	// Holders saves the receiver asking who else has it.
	Holders []string `json:"holders"`
}

type verdict struct {
	Wanted bool `json:"wanted,omitempty"`
	// Held is what the receiver has, which may be another generation.
	Held *holding `json:"held,omitempty"`
	// Mismatch says that the bytes were not the manifest's.
	Mismatch bool `json:"mismatch,omitempty"`
	// Unknown says that the receiver has not heard of the application, so could not serve a copy.
	Unknown bool `json:"unknown,omitempty"`
}

var (
	errDraining = errors.New("it is draining")
	errUnknown  = errors.New("it has not heard of the application")
	errMismatch = errors.New("the bytes that arrived were not the manifest's")
)

// holding needs the keeper's lock.
func (e *entry) holding() *holding {
	m := *e.manifest
	m.Named = e.named
	return &holding{Manifest: &m, Original: e.original}
}

// learn records what a peer holds of an entry's output, which may be nil. It needs the keeper's lock.
func (e *entry) learn(peer string, theirs *holding, seen sighting) {
	switch {
	case theirs != nil && theirs.Manifest != nil && standsFor(theirs.Manifest, theirs.Original, e.manifest):
		e.others[peer] = seen
		e.addNamed(theirs.Manifest.Named)
		return
	case theirs != nil && theirs.Manifest != nil && theirs.Manifest.Supersedes(e.manifest):
		e.rival = theirs.Manifest
	case theirs != nil && theirs.Manifest != nil && rewrites(e.manifest, theirs.Manifest):
		e.rewrites.Store(true)
	}
	delete(e.others, peer)
}

func (v view) sight(peer string) sighting {
	return sighting{epoch: v.byAddress[peer].Epoch, at: time.Now()}
}

func (r *Keeper) answerPeer(conn *peers.Conn) error {
	var c call
	if err := conn.Receive(&c); err != nil {
		return err
	}
	<-r.loaded
	switch {
	case c.Ask != nil:
		return conn.Reply(r.answerQuestions(conn.Peer, c.Ask), nil)
	case c.Offer != nil && c.Offer.Manifest != nil:
		return r.takeOffer(conn, c.Offer)
	case c.Get != nil:
		return r.give(conn, *c.Get)
	case c.Suspect != nil:
		r.spawn(func() { r.Suspect(c.Suspect.App, c.Suspect.Name) })
		return conn.Reply(nil, nil)
	case c.Claims != "":
		return conn.Reply(r.claims(c.Claims), nil)
	}
	return conn.Reply(nil, errors.New("the call is of an unknown kind"))
}

// held returns an entry, and first looks for an original that the scan has not reached since a restart.
func (r *Keeper) held(k key) *entry {
	e := r.entry(k)
	if e == nil && r.receipt(k) != nil {
		if unlock := r.locks.tryLock(k); unlock != nil { // Its holder may be waiting for the peer that asks.
			defer unlock()
			e, _ = r.noticeLocked(k, false)
		}
	}
	return e
}

// present reports whether an entry's files can be opened. The catalog is as old as the
// last scan, and a peer that is told that we hold an output may stop for good.
func (r *Keeper) present(e *entry) bool {
	files, err := e.open()
	if files.close(); errors.Is(err, fs.ErrNotExist) {
		r.lose(e)
	}
	return err == nil
}

func (r *Keeper) answerQuestions(peer string, questions []question) answers {
	v, reply := r.view(), answers{Held: make([]*holding, len(questions))}
	for i, q := range questions {
		if e := r.held(q.key); e != nil && e.data.Disk != r.annex && r.cutOff(e.manifest) == nil && r.present(e) {
			if reply.Held[i] = r.answerQuestion(peer, q, e, v); e.rewrites.Load() {
				r.spawn(func() { r.outdateEarlier(e) })
			}
		}
	}
	reply.Draining = r.cfg.Cluster.Draining()
	return reply
}

func (r *Keeper) answerQuestion(peer string, q question, e *entry, v view) *holding {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.entries[e.key] != e {
		return nil
	}
	if q.Ours != nil && v.byAddress[peer].Address != "" {
		known, seen := len(e.others), v.sight(peer)
		seen.leaving = q.Leaving
		if e.learn(peer, q.Ours, seen); len(e.others) > known && r.count(e, v, time.Time{}) > v.want {
			e.asked = time.Time{} // Where there is one holder too many, there may be more.
		}
	}
	return e.holding()
}

// ask returns answers that match the questions in number, and hold nothing that is cut off.
func (r *Keeper) ask(ctx context.Context, peer string, questions []question) (reply answers, err error) {
	err = r.cfg.Cluster.Call(ctx, peer, service, func(conn *peers.Conn) error { return conn.Ask(call{Ask: questions}, &reply) })
	if err == nil && len(reply.Held) != len(questions) {
		return reply, fmt.Errorf("%s gave %d answers to %d questions", peer, len(reply.Held), len(questions))
	}
	for i, held := range reply.Held {
		if err == nil && held != nil && (held.Manifest == nil || keyOf(held.Manifest) != questions[i].key || r.cutOff(held.Manifest) != nil) {
			reply.Held[i] = nil
		}
	}
	return reply, err
}

// refusal returns why no copy of an application's may be taken now, or nil.
func (r *Keeper) refusal(app string) error {
	switch {
	case r.cfg.Cluster.Draining():
		return errDraining
	case r.ledger.Lapsed(app):
		return errLapsed
	}
	return nil
}

func (r *Keeper) takeOffer(conn *peers.Conn, o *offer) error {
	m, k, v := o.Manifest, keyOf(o.Manifest), r.view()
	defer r.locks.lock(k)()
	e, _ := r.noticeLocked(k, false) // An original of ours comes first, if there is one.
	if refusal := cmp.Or(r.refusal(k.App), r.cutOff(m)); refusal != nil {
		return conn.Reply(nil, refusal)
	}
	if !r.Keeps(k.App) {
		return conn.Reply(verdict{Unknown: true}, nil)
	}
	if e != nil && e.data.Disk != r.annex && (e.original || e.manifest.Supersedes(m) || standsFor(e.manifest, false, m) && r.present(e)) {
		r.mu.Lock()
		e.addNamed(m.Named)
		held := e.holding()
		r.mu.Unlock()
		return conn.Reply(verdict{Held: held}, nil)
	}
	disk, refusal := r.pickDisk(m)
	if err := conn.Reply(verdict{Wanted: true}, refusal); err != nil || refusal != nil {
		return err
	}
	source := &io.LimitedReader{R: linkReader{conn}, N: m.Size()}
	_, err := r.shelve(disk, m, source, func(e *entry) error {
		const othersMayFollow = 2 * time.Second
		e.asked, e.missed, e.notBefore = time.Now(), v.absent, time.Now().Add(othersMayFollow)
		for _, holder := range o.Holders {
			e.others[holder] = v.sight(holder)
		}
		delete(e.others, r.self)
		return r.refusal(k.App)
	})
	switch {
	case err == nil:
		r.received.Add(m.Size())
		return conn.Reply(verdict{Held: &holding{Manifest: m}}, nil)
	case errors.Is(err, format.ErrCorrupt):
		return conn.Reply(verdict{Mismatch: true}, nil)
	}
	if _, linkErr := io.Copy(io.Discard, source); linkErr != nil || source.N > 0 {
		return cmp.Or(linkErr, io.ErrUnexpectedEOF)
	}
	return conn.Reply(nil, err)
}

// offer returns nil once a peer holds an entry's output durably.
func (r *Keeper) offer(ctx context.Context, e *entry, peer string, v view, holders []string) error {
	r.mu.Lock()
	o := &offer{Manifest: e.holding().Manifest, Holders: holders}
	r.mu.Unlock()
	var reply verdict
	var sending bool
	err := r.cfg.Cluster.Call(ctx, peer, service, func(conn *peers.Conn) error {
		if err := conn.Ask(call{Offer: o}, &reply); err != nil || !reply.Wanted {
			return err
		}
		sending = true
		bytes, err := e.open()
		if err != nil {
			return err
		}
		defer bytes.close()
		err = bytes.send(conn, func(size int64) error {
			if r.sent.Add(size); r.cfg.Cluster.Draining() { // A drain is a race.
				return nil
			}
			return r.pacer.wait(ctx, size)
		})
		if err != nil {
			return err
		}
		sending = false
		return conn.Result(&reply)
	})
	if reply.Mismatch {
		err = errMismatch
	} else if reply.Unknown {
		err = errUnknown
	}
	if (sending || reply.Mismatch) && ctx.Err() == nil {
		r.verify(e, io.Discard) // The fault may be ours.
	}
	if err != nil {
		return err
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	e.learn(peer, reply.Held, v.sight(peer))
	if _, holds := e.others[peer]; !holds {
		return errors.New("it has another output of that name")
	}
	return nil
}

func (r *Keeper) give(conn *peers.Conn, k key) error {
	e := r.held(k)
	if e == nil || r.cutOff(e.manifest) != nil {
		return conn.Reply(nil, errors.New("it is no longer held there"))
	}
	bytes, refusal := e.open()
	defer bytes.close()
	if err := conn.Reply(e.manifest, refusal); err != nil || refusal != nil {
		return err
	}
	r.touch(k.App)
	return bytes.send(conn, func(size int64) error { // It is not paced, since a fetch is waiting.
		r.sent.Add(size)
		return nil
	})
}

// get passes a peer's copy to take, which must read and verify all of it. The peer is told if that fails.
func (r *Keeper) get(ctx context.Context, peer string, wanted *copyfile.Manifest, take func(*copyfile.Manifest, io.Reader) error) error {
	k := keyOf(wanted)
	err := r.cfg.Cluster.Call(ctx, peer, service, func(conn *peers.Conn) error {
		m := new(copyfile.Manifest)
		if err := conn.Ask(call{Get: &k}, m); err != nil {
			return err
		}
		if keyOf(m) != k || wanted.Supersedes(m) {
			return errors.New("it now has another output")
		}
		return take(m, linkReader{conn})
	})
	if err == nil {
		r.received.Add(wanted.Size())
		return nil
	}
	if errors.Is(err, format.ErrCorrupt) || errors.Is(err, io.ErrUnexpectedEOF) {
		_ = r.cfg.Cluster.Call(ctx, peer, service, func(conn *peers.Conn) error { return conn.Ask(call{Suspect: &k}, nil) }) // Its scrub will also tell.
	}
	return fmt.Errorf("%s: %w", peer, err)
}
