package fetcher

import (
	"context"
	"fmt"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shuffle/shuffle/format"
)

// spillOn serves one spill of task 0, whose only record names it.
func spillOn(t failer, p *peer, attempt, spill int, more bool) Input {
	id := fmt.Sprintf("a%ds%d", attempt, spill)
	p.put(id, encode(t, format.None, []string{id + "="}))
	return Input{Attempt: attempt, Spill: spill, MoreSpills: more, MapID: id, Hosts: []string{p.address}}
}

func TestConsumerKeepsRunningUntilTheProducerIsRerun(t *testing.T) {
	withRig(t, 3, func(t *testing.T, r *rig) {
		p := r.host("a:1")
		inputs := r.serve(0, 3, 500, p)
		r.start(inputs[0], Input{Task: 1, MapID: "lost", Hosts: []string{"a:1"}})
		wait := fetchInBackground(r.Merged(t.Context()))
		time.Sleep(time.Hour)

		r.expectReports("lost missing producer 1")
		progress, outstanding := r.Progress(), r.Outstanding()
		equal(t, "done, queued and fetching", []int{progress.TasksDone, progress.Queued, progress.Fetching}, []int{1, 0, 0})
		equal(t, "bytes are counted", progress.BytesReceived > 500 && progress.MemoryBytes > 500, true)
		equal(t, "outstanding", outstanding, []Outstanding{{1, StateFailed, r.failures[0].Input, "a:1", r.failures[0]}, {Task: 2, State: StateAwaited}})

		inputs[1].Attempt = 1
		must(t, r.Add(inputs[1:]...))
		r.gotAll(wait())
	})
}

func TestOutstandingNamesTheHostBeingWaitedFor(t *testing.T) {
	withRig(t, 2, func(t *testing.T, r *rig) {
		r.start(Input{MapID: "m0", Hosts: []string{"down:1"}}, Input{Task: 1, MapID: "m1", Hosts: []string{"blackhole:1"}})
		wait := fetchInBackground(r.Merged(t.Context()))
		o := r.Outstanding()
		equal(t, "outstanding", []any{o[0].State, o[0].Host, o[1].State, o[1].Host}, []any{StateQueued, "down:1", StateFetching, "blackhole:1"})
		must(t, r.Close())
		_, err := wait()
		is(t, err, ErrClosed)
	})
}

func TestFetchDoesNotWaitForAnEngineThatCannotAnswer(t *testing.T) {
	withRig(t, 2, func(t *testing.T, r *rig) {
		r.config.OnFailure = nil
		r.host("a:1")
		r.start(Input{MapID: "lost", Hosts: []string{"a:1"}})
		_, err := collect(r.Merged(t.Context()))
		is(t, err, KindMissing)

		_, err = r.fetchAll(Input{Empty: true})
		is(t, err, ErrIncomplete)
	})
}

func TestSpeculativeAttemptStandsIn(t *testing.T) {
	for name, host := range map[string]string{"of a lost output": "a:1", "of a dead host": "down:1"} {
		t.Run(name, func(t *testing.T) {
			withRig(t, 1, func(t *testing.T, r *rig) {
				began := time.Now()
				got, err := r.fetchAll(Input{MapID: "lost", Hosts: []string{host}}, spillOn(t, r.host("a:1"), 1, 0, false))
				must(t, err)
				equal(t, "records and delay", []any{got, time.Since(began)}, []any{[]string{"a1s0="}, time.Duration(0)})
			})
		})
	}
}

func TestWithdrawalStopsAStalledTransfer(t *testing.T) {
	withRig(t, 1, func(t *testing.T, r *rig) {
		p, began := r.host("a:1"), time.Now()
		p.script = func(x *exchange) { x.mute, x.hang = x.maps[0] == "a0s0", true }
		r.start(spillOn(t, p, 0, 0, false))
		wait := fetchInBackground(r.Merged(t.Context()))
		kept, err := r.Withdraw(0, 0)
		must(t, err)
		must(t, r.Add(spillOn(t, p, 1, 0, false)))
		got, err := wait()
		equal(t, "outcome", []any{kept, got, err, time.Since(began)}, []any{false, []string{"a1s0="}, nil, time.Duration(0)})
		r.expectReports()
	})
}

func TestAttemptThatArrivedWholeIsKept(t *testing.T) {
	withRig(t, 2, func(t *testing.T, r *rig) {
		p := r.host("a:1")
		r.start(spillOn(t, p, 0, 0, false))
		wait := fetchInBackground(r.Merged(t.Context()))
		kept, err := r.Withdraw(0, 0)
		must(t, err)
		must(t, r.Add(spillOn(t, p, 1, 0, false), Input{Task: 1, Empty: true}))
		got, err := wait()
		equal(t, "outcome", []any{kept, got, err}, []any{true, []string{"a0s0="}, nil})
	})
}

func TestPipelinedAttemptIsSwappedOnlyWhileUnused(t *testing.T) {
	for name, replace := range map[string]func(*rig){
		"withdrawn": func(r *rig) { _, _ = r.Withdraw(0, 0) },
		"sealed": func(r *rig) {
			_ = r.Add(spillOn(r.t, r.peers["a:1"], 1, 1, false), spillOn(r.t, r.peers["a:1"], 1, 0, true))
			r.Seal()
		},
		"failed": func(r *rig) { _ = r.Add(Input{Spill: 1, MapID: "lost", Hosts: []string{"a:1"}}) },
	} {
		for _, used := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " ", used), func(t *testing.T) {
				withRig(t, 1, func(t *testing.T, r *rig) {
					p := r.host("a:1")
					r.start(spillOn(t, p, 0, 0, true))
					records := r.Merged(t.Context())
					if used {
						records = r.Unordered(t.Context())
					}
					wait := fetchInBackground(records)
					replace(r)
					synctest.Wait()
					_ = r.Add(spillOn(t, p, 1, 1, false), spillOn(t, p, 1, 0, true)) // The fetch may have ended.
					got, err := wait()
					if used {
						is(t, err, ErrAttemptReplaced)
						equal(t, "records", got, []string{"a0s0="})
					} else {
						equal(t, "outcome", []any{got, err}, []any{[]string{"a1s0=", "a1s1="}, nil})
					}
				})
			})
		}
	}
}

func TestSpillThatWasMergedCannotBeTakenBack(t *testing.T) {
	withRig(t, 40, func(t *testing.T, r *rig) {
		p := r.host("a:1")
		r.start(spillOn(t, p, 0, 0, true))
		wait := fetchInBackground(r.Merged(t.Context()))
		must(t, r.Add(r.serve(1, 40, 10*kib, p)...))
		synctest.Wait()
		_, err := r.Withdraw(0, 0)
		must(t, err)
		_, err = wait()
		is(t, err, ErrAttemptReplaced)
	})
}

// A merge falls due by the fetcher's share of the pool, which another fetcher can change at any instant.
func TestWithdrawnSpillIsNotMergedAsOtherFetchersComeAndGo(t *testing.T) {
	f, err := New(Config{App: testApp, Secret: []byte(testSecret), Tasks: 2, TempDir: t.TempDir()})
	must(t, err)
	defer f.Close()
	ctx, stop := context.WithCancel(t.Context())
	s := &session{Fetcher: f, ctx: ctx}
	f.stop, f.arrivedBytes = func(error) {}, 1<<40
	defer s.workers.Wait()
	defer stop()
	s.workers.Go(func() {
		for members := int64(0); ctx.Err() == nil; members++ {
			f.pool.memberCount.Store(1 + members%2*1_000_000)
		}
	})

	withdrawn := &item{state: dropped, attempt: new(attempt)}
	s.mu.Lock()
	defer s.mu.Unlock()
	for range 100_000 {
		if len(s.ready) == 0 {
			s.hold(&piece{item: withdrawn, inArena: true})
			s.hasDropped = true
		}
		if s.startMerges(); withdrawn.attempt.used {
			t.Fatal("a merge took the spill of a withdrawn attempt")
		}
	}
}

func TestContradictoryInputsAreRefused(t *testing.T) {
	hosts := []string{"a:1"}
	for want, input := range map[string]Input{
		"2 tasks were declared": {Task: 2, MapID: "x", Hosts: hosts},
		"count from 0":          {Attempt: -1, MapID: "x", Hosts: hosts},
		"names no host":         {Task: 1, MapID: "x"},
		"not of the form":       {Task: 1, MapID: "x", Hosts: []string{"::1:80"}},
		"name:port":             {Task: 1, MapID: "x", Hosts: []string{"a\r\nb:80"}},
		"slash or a comma":      {Task: 1, MapID: "x,y", Hosts: hosts},
		"already spill 1":       {Task: 1, MapID: "known", Hosts: hosts},
		"contradicts":           {Spill: 1, MapID: "x", Hosts: hosts},
		"after its last":        {Spill: 2, MapID: "x", Hosts: hosts},
		"a spill after":         {Spill: 0, MapID: "x", Hosts: hosts},
	} {
		withRig(t, 2, func(t *testing.T, r *rig) {
			r.start(Input{Spill: 1, MapID: "known", Hosts: hosts})
			defer r.Close()
			if err := r.Add(input); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%+v: got %v, want %q", input, err, want)
			}
		})
	}
}

func TestCallbackMayCallTheFetcher(t *testing.T) {
	for name, c := range map[string]struct {
		react func(*rig, *Failure, context.CancelFunc)
		want  error
	}{
		"cancel": {func(_ *rig, _ *Failure, cancel context.CancelFunc) { cancel() }, context.Canceled},
		"close":  {func(r *rig, _ *Failure, _ context.CancelFunc) { _ = r.Close() }, ErrClosed},
		"rerun": {func(r *rig, f *Failure, _ context.CancelFunc) {
			_, _, _ = r.Progress(), r.Outstanding(), r.Add(Input{Task: f.Input.Task, Attempt: 1, Empty: true})
		}, nil},
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, 100, func(t *testing.T, r *rig) {
				ctx, cancel := context.WithCancel(t.Context())
				defer cancel()
				lost, slow := r.host("lost:1"), r.host("slow:1")
				slow.script = func(x *exchange) { x.delay = s }
				inputs := append(r.serve(0, 50, 100, lost), r.serve(50, 100, 100, slow)...)
				clear(lost.outputs)
				r.config.OnFailure = func(failure *Failure) {
					equal(t, "kind", failure.Kind, KindMissing) // Transfers that were cut off are not reported.
					c.react(r, failure, cancel)
				}
				r.start(inputs...)
				_, err := collect(r.Merged(ctx))
				is(t, err, c.want)
				time.Sleep(s) // for the peer
			})
		})
	}
}
