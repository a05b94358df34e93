package ledger

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/shuffle/shuffle/shuffled/internal/peers"
)

const (
	service = "ledger"
	// callTimeout leaves a peer time to delete files before it answers.
	callTimeout = 25 * time.Second
	// downTimeout is the chance that a peer gets which was down at its last heartbeat.
	downTimeout = 250 * time.Millisecond
	// fileClockStep is more than the kernel's clock for files may lag behind ours.
	fileClockStep = 20 * time.Millisecond
	checkEvery    = time.Second
)

// message is both a call and its reply.
type message struct {
	Clock   Stamp    `json:"clock"`
	Records []Record `json:"records,omitempty"`
	// Renewed names applications that are in use.
	Renewed []string `json:"renewed,omitempty"`
	// Summary asks for the records that it lacks, and for the other's summary.
	Summary summary `json:"summary,omitzero"`
	// More says that the reply has only the first of those records, and no summary.
	More bool `json:"more,omitempty"`
}

// Gossip keeps a ledger in step with those of the other members.
type Gossip struct {
	*Ledger
	cluster *peers.Cluster
	// changed and renewed act on news of an application, before its sender is answered.
	changed, renewed func(app string)

	mu       sync.Mutex
	compared map[string]comparison // by peer: the last that succeeded
	// acting has the records that are being merged and acted on, by a channel that is closed after that.
	acting map[chan struct{}][]Record
}

// comparison is what need not be compared again. Ledgers can stay different, as when one has given up an application.
type comparison struct{ epoch, ours, theirs uint64 }

// NewGossip registers the service by which ledgers are compared. The callbacks may run concurrently.
func NewGossip(l *Ledger, cluster *peers.Cluster, changed, renewed func(app string)) *Gossip {
	g := &Gossip{
		Ledger: l, cluster: cluster, changed: changed, renewed: renewed,
		compared: map[string]comparison{}, acting: map[chan struct{}][]Record{},
	}
	cluster.AlwaysEncrypt(service)
	cluster.HandleCalls(service, g.answer)
	return g
}

func (g *Gossip) answer(conn *peers.Conn) error {
	var call, reply message
	if err := conn.Receive(&call); err != nil {
		return err
	}
	err := g.take(call)
	if reply.Clock = g.Now(); call.Summary != nil {
		var rest []Record
		reply.Records, rest = batch(g.newsFor(call.Summary))
		if reply.More = len(rest) > 0; !reply.More {
			reply.Summary, _ = g.summarize()
		}
	}
	return conn.Reply(reply, err)
}

func (g *Gossip) take(m message) error {
	g.Observe(m.Clock)
	for _, app := range m.Renewed {
		g.renewed(app)
	}
	if len(m.Records) == 0 {
		return nil
	}
	return g.act(m.Records)
}

// act merges records, and returns once they have been acted on. A comparison may
// have brought one just before its writer does, who must still wait for the effect.
func (g *Gossip) act(records []Record) error {
	done := make(chan struct{})
	g.mu.Lock()
	g.acting[done] = records
	g.mu.Unlock()
	changed, err := g.Merge(records...)
	for _, app := range changed {
		g.changed(app)
	}
	close(done) // It comes before the wait, or two could wait for each other.
	g.mu.Lock()
	delete(g.acting, done)
	others := maps.Clone(g.acting)
	g.mu.Unlock()
	ours := map[Stamp]bool{}
	for _, r := range records {
		ours[r.Stamp] = true
	}
	for theyAreDone, theirs := range others {
		if slices.ContainsFunc(theirs, func(r Record) bool { return ours[r.Stamp] }) {
			<-theyAreDone
		}
	}
	return err
}

func (g *Gossip) call(ctx context.Context, peer string, m message) (reply message, err error) {
	m.Clock = g.Now()
	if err = g.cluster.Call(ctx, peer, service, func(conn *peers.Conn) error { return conn.Ask(m, &reply) }); err == nil {
		err = g.take(reply)
	}
	return reply, err
}

// each calls every peer that is not lost, all at once.
func (g *Gossip) each(ctx context.Context, call func(context.Context, peers.Peer)) {
	var calls sync.WaitGroup
	for _, peer := range g.cluster.Members() {
		if peer.Address == g.cluster.Self() || peer.State == peers.Lost {
			continue
		}
		calls.Go(func() {
			timeout := callTimeout
			if peer.State == peers.Down {
				timeout = downTimeout
			}
			ctx, cancel := context.WithTimeout(ctx, timeout)
			defer cancel()
			call(ctx, peer)
		})
	}
	calls.Wait()
}

func (g *Gossip) broadcast(ctx context.Context, m message) {
	g.each(ctx, func(ctx context.Context, peer peers.Peer) {
		_, _ = g.call(ctx, peer.Address, m) // A peer that misses a record gets it by comparing.
	})
}

// Write stamps and stores a record. The caller acts on it, and then spreads it.
func (g *Gossip) Write(r Record) (Record, error) {
	r.Stamp = g.Now()
	_, err := g.Merge(r)
	return r, err
}

// HearClocks must come before a delete or a new run is written, so that it is later
// than all that the peers have written, even where a clock is ahead.
func (g *Gossip) HearClocks(ctx context.Context) { g.broadcast(ctx, message{}) }

// Spread returns once every peer that can be reached has acted on the records.
func (g *Gossip) Spread(ctx context.Context, records ...Record) {
	if g.broadcast(ctx, message{Records: records}); slices.ContainsFunc(records, func(r Record) bool { return r.cutsOff() }) {
		time.Sleep(fileClockStep) // What is written from now on must be dated after the cutoff.
	}
}

// Renew tells the peers that an application is in use.
func (g *Gossip) Renew(ctx context.Context, app string) {
	g.broadcast(ctx, message{Renewed: []string{app}})
}

// Compare exchanges all that differs with each peer that is up, and returns those that are now in step.
// Unless it is thorough, it trusts the digests that came with the heartbeats.
func (g *Gossip) Compare(ctx context.Context, thorough bool) (inStep []peers.Peer) {
	_, digest := g.summarize()
	g.cluster.SetDigest(digest)
	g.each(ctx, func(ctx context.Context, peer peers.Peer) {
		now := comparison{epoch: peer.Epoch, ours: digest, theirs: peer.Digest}
		g.mu.Lock()
		last := g.compared[peer.Address]
		g.mu.Unlock()
		needed := thorough || last.epoch != now.epoch || now.ours != now.theirs && last != now
		if peer.State != peers.Up || needed && g.Exchange(ctx, peer.Address) != nil {
			return
		}
		g.mu.Lock()
		defer g.mu.Unlock()
		g.compared[peer.Address], inStep = now, append(inStep, peer)
	})
	return inStep
}

// Exchange brings this ledger and one peer's in step.
func (g *Gossip) Exchange(ctx context.Context, peer string) error {
	ours, _ := g.summarize()
	reply, err := g.call(ctx, peer, message{Summary: ours})
	for err == nil && reply.More {
		ours = ours.with(reply.Records) // Even those that we did not take, or they would come again.
		reply, err = g.call(ctx, peer, message{Summary: ours})
	}
	for news := g.newsFor(reply.Summary); err == nil && len(news) > 0; {
		var first []Record
		first, news = batch(news)
		_, err = g.call(ctx, peer, message{Records: first})
	}
	return err
}

// Revive undoes [Ledger.Lapse], so that the application's records are taken from the peers again.
func (g *Gossip) Revive(app string) error {
	if !g.Lapsed(app) {
		return nil
	}
	err := g.Update(app, func(local *Local) { local.Lapsed = 0 })
	g.mu.Lock()
	defer g.mu.Unlock()
	clear(g.compared)
	return err
}

// Run compares until ctx ends. It tells failed if old deletes cannot be expired.
func (g *Gossip) Run(ctx context.Context, failed func(error)) {
	const expireEvery = time.Hour
	for expired := time.Now(); ctx.Err() == nil; {
		changed := g.cluster.Changed()
		if inStep := g.Compare(ctx, false); len(inStep) == len(g.cluster.Members())-1 && time.Since(expired) > expireEvery {
			expired = time.Now()
			if err := g.expire(expired); err != nil {
				failed(errors.Join(errors.New("expiring old deletes"), err))
			}
		}
		select {
		case <-changed:
		case <-time.After(checkEvery):
		case <-ctx.Done():
		}
	}
}
