package replica

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/peers"
)

// Drain begins a drain, or carries on with one, and says how far it has come.
//
// It says "safe" only on fresh evidence: a new scan, and word from each holder that
// it has the output and is not draining itself. Of two daemons that drain at once,
// the later to ask therefore hears of the other's drain, and does not rely on it.
func (r *Keeper) Drain(ctx context.Context) control.DrainStatus {
	<-r.ready
	first := !r.cfg.Cluster.Draining()
	r.cfg.Cluster.SetDraining(true)
	if status := r.progress(r.view(), time.Time{}); !status.Safe && !first {
		return status
	} else if !r.scanSoon() {
		status.Safe, status.Waiting = false, "its directories are being searched for outputs"
		return status
	}
	began, v := time.Now(), r.view()
	r.survey(ctx, r.snapshot(), v, began)
	status := r.progress(v, began)
	if status.Safe && len(r.ledger.Apps()) > 0 {
		if status.Safe = slices.ContainsFunc(r.ledger.Compare(ctx, true), func(p peers.Peer) bool { return !p.Draining }); !status.Safe {
			status.Waiting = "no peer that is staying can be reached, to take the registrations"
		}
	}
	r.wake()
	return status
}

// scanSoon reports whether a scan has taken in every output, even one that was written again.
// One that takes much longer than the last carries on without it.
func (r *Keeper) scanSoon() bool {
	const patience = time.Second
	if r.drainScanning.Swap(true) {
		return false
	}
	whole, began := make(chan bool, 1), time.Now()
	r.spawn(func() {
		_, skipped := r.scan(true)
		r.drainScanTime.Store(int64(time.Since(began)))
		r.drainScanning.Store(false)
		whole <- !skipped
	})
	select {
	case whole := <-whole:
		return whole
	case <-time.After(max(patience, 2*time.Duration(r.drainScanTime.Load()))):
		return false
	}
}

// CancelDrain lets the daemon take copies again.
func (r *Keeper) CancelDrain() { r.cfg.Cluster.SetDraining(false) }

func (r *Keeper) progress(v view, since time.Time) (status control.DrainStatus) {
	r.mu.Lock()
	for _, e := range r.entries {
		count := r.count(e, v, since)
		if status.Outputs++; e.rival != nil || count >= v.want {
			continue
		}
		_, more := r.placement(e, v, since).next(nil, false)
		switch {
		case count == 0:
			status.Sole++
			fallthrough
		case more && e.failures == 0:
			status.Left++
			status.LeftBytes += e.manifest.Size()
		default:
			status.Short++
		}
	}
	r.mu.Unlock()
	status.Safe = status.Left == 0
	if status.Left > 0 && !slices.ContainsFunc(v.members, peers.Peer.Accepts) {
		status.Waiting = "no peer takes copies: each is down, draining, or without room"
	}
	for _, part := range r.cfg.Cluster.DrainParts() {
		if items, bytes, counted := part.Sole(); !counted {
			status.Safe, status.Waiting = false, cmp.Or(status.Waiting, "its "+part.Name+" are being counted")
		} else if items > 0 {
			status.Safe, status.Others = false, append(status.Others, control.DrainPart{Name: part.Name, Items: items, Bytes: bytes})
		}
	}
	return status
}

// condition says in a word or two why a member takes no copies, or "up".
func condition(m peers.Peer) string {
	switch {
	case m.State == peers.Up && m.Draining:
		return "draining"
	case m.State == peers.Up && !m.HasRoom:
		return "full"
	}
	return string(m.State)
}

// Status describes the peers and the copies.
func (r *Keeper) Status() *control.ClusterStatus {
	v := r.view()
	status := &control.ClusterStatus{
		Self: r.self, Copies: r.cfg.Copies, Draining: v.draining,
		SentBytes: r.sent.Load(), ReceivedBytes: r.received.Load(), Restored: r.restored.Load(), Damaged: r.damaged.Load(),
	}
	for _, m := range v.members {
		status.Peers = append(status.Peers, control.PeerStatus{Address: m.Address, Zone: m.Zone, State: condition(m), Cause: m.Cause})
	}
	const maxListed = 100
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, e := range r.entries {
		if e.original {
			status.Originals++
		} else {
			status.Held++
			status.HeldBytes += e.manifest.Size()
		}
		if count := r.count(e, v, time.Time{}); count < v.want && e.rival == nil {
			if status.Short++; len(status.ShortOutputs) < maxListed {
				status.ShortOutputs = append(status.ShortOutputs, control.ShortOutput{App: e.App, Name: e.Name, Holders: count})
			}
		}
	}
	slices.SortFunc(status.ShortOutputs, func(a, b control.ShortOutput) int { return strings.Compare(a.App+"/"+a.Name, b.App+"/"+b.Name) })
	return status
}
