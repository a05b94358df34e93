package replica

import (
	"slices"
	"time"

	"github.com/shuffle/shuffle/shuffled/internal/peers"
)

// placement decides where one output belongs. It is plain state.
type placement struct {
	// ranked has every member, in the output's order.
	ranked []peers.Peer
	// holds has the members that hold it, and is true for those that count: not one that is draining or lost.
	holds  map[string]bool
	origin string
	named  []string
	want   int
}

func (p placement) count() (count int) {
	for _, counts := range p.holds {
		if counts {
			count++
		}
	}
	return count
}

// next returns a member that should be given a copy, other than those tried: one that
// was named, or while there are too few the first in the ranking, in a new zone if
// possible. With lastResort, members that were down are tried after all the others.
func (p placement) next(tried map[string]bool, lastResort bool) (string, bool) {
	zones := map[string]bool{}
	for _, m := range p.ranked {
		zones[m.Zone] = zones[m.Zone] || p.holds[m.Address]
	}
	short := p.count() < p.want
	named := func(m peers.Peer) bool { return slices.Contains(p.named, m.Address) }
	for _, suits := range []func(peers.Peer) bool{
		func(m peers.Peer) bool { return m.Accepts() && named(m) },
		func(m peers.Peer) bool { return m.Accepts() && short && !zones[m.Zone] },
		func(m peers.Peer) bool { return m.Accepts() && short },
		func(m peers.Peer) bool { return lastResort && m.State == peers.Down && (short || named(m)) },
	} {
		for _, m := range p.ranked {
			if _, has := p.holds[m.Address]; !has && !tried[m.Address] && suits(m) {
				return m.Address, true
			}
		}
	}
	return "", false
}

// spare reports whether a holder may drop its copy. It relies only on those ahead
// of it in an order that all agree on, so two holders never rely on each other.
func (p placement) spare(holder string) bool {
	if holder == p.origin || slices.Contains(p.named, holder) {
		return false
	}
	at := slices.IndexFunc(p.ranked, func(m peers.Peer) bool { return m.Address == holder })
	ahead, zones := 0, map[string]bool{}
	for i, m := range p.ranked {
		if p.holds[m.Address] && (i < at || m.Address == p.origin) {
			ahead, zones[m.Zone] = ahead+1, true
		}
	}
	return ahead >= p.want && (zones[p.ranked[at].Zone] || len(zones) >= p.want)
}

// view is the cluster at one moment.
type view struct {
	members   []peers.Peer
	byAddress map[string]peers.Peer
	want      int
	draining  bool // this daemon
	// anyDown says that some member may only be restarting.
	anyDown bool
	// absent lists the members that are not up. It is shared, and must not be changed.
	absent []string
}

func (r *Keeper) view() view {
	v := view{members: r.cfg.Cluster.Members(), byAddress: map[string]peers.Peer{}, draining: r.cfg.Cluster.Draining()}
	for _, m := range v.members {
		v.byAddress[m.Address] = m
		v.anyDown = v.anyDown || m.State == peers.Down
		if m.State != peers.Up {
			v.absent = append(v.absent, m.Address)
		}
	}
	v.want = min(r.cfg.Copies, len(v.members))
	return v
}

// counts reports whether a sighting of a holder is good enough. If since is set, it must be that recent.
func (v view) counts(address string, seen sighting, since time.Time) bool {
	m, listed := v.byAddress[address]
	switch {
	case !listed || seen.leaving:
		return false
	case !since.IsZero():
		return !seen.at.Before(since)
	}
	return !m.Draining && (m.State == peers.Up || m.State == peers.Down && !v.draining)
}

// count returns how many holders of an entry count. It needs the keeper's lock.
func (r *Keeper) count(e *entry, v view, since time.Time) (count int) {
	for address, seen := range e.others {
		if v.counts(address, seen, since) {
			count++
		}
	}
	if r.countsHere(e, v) {
		count++
	}
	return count
}

func (r *Keeper) countsHere(e *entry, v view) bool { return !v.draining && e.data.Disk != r.annex }

// placement needs the keeper's lock.
func (r *Keeper) placement(e *entry, v view, since time.Time) placement {
	p := placement{
		ranked: peers.Rank(e.String(), v.members), holds: map[string]bool{r.self: r.countsHere(e, v)},
		origin: e.manifest.Origin, named: e.named, want: v.want,
	}
	for address, seen := range e.others {
		p.holds[address] = v.counts(address, seen, since)
	}
	return p
}
