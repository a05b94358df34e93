package fetcher

import (
	"fmt"
	"net/http"
	"testing"
	"time"

	"github.com/shuffle/shuffle/format"
)

func TestNextCopyIsUsedAtOnce(t *testing.T) {
	for name, c := range map[string]struct {
		spoil func(*rig, *peer)
		delay time.Duration
	}{
		"refused":      {spoil: func(r *rig, p *peer) { r.crash(p.address) }},
		"missing":      {spoil: func(_ *rig, p *peer) { clear(p.outputs) }},
		"corrupt":      {spoil: func(_ *rig, p *peer) { p.put("m1", p.outputs["m1"].flipped(20)) }},
		"cut":          {spoil: func(_ *rig, p *peer) { p.script = func(x *exchange) { x.stopInside("m1") } }},
		"busy":         {spoil: func(_ *rig, p *peer) { p.script = func(x *exchange) { x.refuse(http.StatusTooManyRequests, "") } }},
		"other secret": {spoil: func(_ *rig, p *peer) { p.script = func(x *exchange) { x.refuse(http.StatusUnauthorized, "") } }},
		"silent": {
			spoil: func(_ *rig, p *peer) { p.script = func(x *exchange) { x.mute, x.hang = true, true } },
			delay: 10 * s,
		},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, 50, func(t *testing.T, r *rig) {
				bad, good, began := r.host("bad:1"), r.host("good:1"), time.Now()
				inputs := r.serve(0, 50, 500, bad, good)
				c.spoil(r, bad)
				r.gotAll(r.fetchAll(inputs...))
				r.expectReports()
				equal(t, "delay", time.Since(began), c.delay)
				equal(t, "the good copy was needed", len(good.seen()) > 0, true)
			})
		})
	}
}

func TestInputIsReportedOnlyWhenAllCopiesAreSpent(t *testing.T) {
	for _, c := range []struct{ option, tries int }{{0, 6}, {1, 2}} {
		withRig(t, 1, func(t *testing.T, r *rig) {
			r.config.TriesPerCopy = c.option
			a, b := r.host("a:1"), r.host("b:1")
			inputs := r.serve(0, 1, 500, a, b)
			a.put("m0", a.outputs["m0"].flipped(20))
			clear(b.outputs)
			_, err := r.fetchAll(inputs...)
			is(t, err, SideProducer)
			equal(t, "reports, and tries reported and shown", []int{len(r.failures), r.failures[0].Tries, len(r.tries)}, []int{1, c.tries, c.tries})
			equal(t, "requests to each", []int{len(a.seen()), len(b.seen())}, []int{c.tries / 2, c.tries / 2})
		})
	}
}

func TestUnreachableCopyOutweighsALostOne(t *testing.T) {
	withRig(t, 1, func(t *testing.T, r *rig) {
		r.host("empty:1")
		_, err := r.fetchAll(Input{MapID: "m0", Hosts: []string{"down:1", "empty:1"}})
		is(t, err, KindConnect)
		r.expectReports("m0 connect path 6")
	})
}

func TestSingleCopyRetriesAreAnOption(t *testing.T) {
	withRig(t, 1, func(_ *testing.T, r *rig) {
		r.config.SingleCopyTries = 3
		p := r.host("a:1")
		p.script = func(x *exchange) {
			if len(p.seen()) < 3 {
				x.stopInside("m0")
			}
		}
		r.gotAll(r.fetchAll(r.serve(0, 1, 500, p)...))
		r.expectReports()
	})
}

func TestCopyAddedLaterRescuesAnInputFromADeadHost(t *testing.T) {
	withRig(t, 1, func(t *testing.T, r *rig) {
		inputs, began := r.serve(0, 1, 500, r.host("good:1")), time.Now()
		r.start(Input{MapID: "m0", Hosts: []string{"down:1"}})
		wait := fetchInBackground(r.Merged(t.Context()))
		must(t, r.Add(inputs...))
		r.gotAll(wait())
		equal(t, "delay", time.Since(began), 0)
	})
}

func TestSlowHookDoesNotStarveTheFailureCallback(t *testing.T) {
	withRig(t, 100, func(t *testing.T, r *rig) {
		p, tries := r.host("a:1"), 0
		inputs := r.serve(0, 100, 50, p)
		p.put("m0", p.outputs["m0"].flipped(5))
		r.config.OnTry = func(Try) { tries++; time.Sleep(s) }
		r.poolConfig.Transfers, r.config.OnFailure = 1, func(*Failure) { equal(t, "tries shown before", tries, 1) }
		_, err := r.fetchAll(inputs...)
		is(t, err, KindCorrupt)
	})
}

func TestHookShowsEveryTryWithBytesAndTimings(t *testing.T) {
	withRig(t, 2, func(t *testing.T, r *rig) {
		r.poolConfig.Transfers, r.config.MapsPerRequest = 1, 1
		a, b, out := r.host("a:1"), r.host("b:1"), encode(t, format.None, []string{"k=v"})
		a.script, b.script = func(x *exchange) { x.delay = 2 * s }, func(x *exchange) { x.delay = 3 * s }
		b.put("m0", out)
		b.put("m1", out)
		r.config.Tasks = 1
		_, err := r.fetchAll(Input{MapID: "m0", Hosts: []string{"a:1", "b:1"}})
		must(t, err)
		shown := func() (all []string) {
			for _, try := range r.tries {
				all = append(all, fmt.Sprint(try.Input.MapID, " ", try.Host, " ", try.Number, try.Bytes, try.Queued, try.Elapsed, try.Failure != nil))
			}
			return all
		}
		equal(t, "tries", shown(), []string{"m0 a:1 1 0 0s 2s true", "m0 b:1 2 10 0s 3s false"})

		r.config.Tasks, r.tries = 2, nil
		_, err = r.fetchAll(Input{MapID: "m0", Hosts: []string{"b:1"}}, Input{Task: 1, MapID: "m1", Hosts: []string{"b:1"}})
		must(t, err)
		equal(t, "tries", shown(), []string{"m0 b:1 1 10 0s 3s false", "m1 b:1 1 10 3s 3s false"})
	})
}
