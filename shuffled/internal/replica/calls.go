package replica

import (
	"bytes"
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"slices"
	"strconv"
	"time"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/ledger"
	"github.com/shuffle/shuffle/shuffled/internal/replica/copyfile"
	"github.com/shuffle/shuffle/shuffled/internal/routes"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// maxWait is how long a commit is waited for before its caller is told to ask again.
const maxWait = 20 * time.Second

var errBadCall = errors.New("bad call")

// Answer carries out one of the calls in package routes, for a front end that
// has authenticated it. App is what that found under the id, perhaps nil.
func (r *Keeper) Answer(route, id string, app *apps.App, body []byte) (status int, reply []byte) {
	<-r.ready
	if app == nil { // It may have come from a peer during that wait.
		app = r.cfg.Apps.Get([]byte(id))
	}
	switch {
	case slices.Contains(routes.Copies, route):
		return answer(route, app, body, r.carryOut)
	case route == routes.DeleteApp:
		return r.deleteApp(id, app)
	case route == routes.Renew && app != nil && app.Lease() > 0:
		r.renew(id)
	}
	return r.cfg.Cleaner.Answer(route, id, app, body)
}

func (r *Keeper) deleteApp(id string, app *apps.App) (status int, reply []byte) {
	known := r.Keeps(id)
	if !known && app == nil && len(r.cfg.Spark.Registrations(id)) == 0 {
		return r.cfg.Cleaner.Answer(routes.DeleteApp, id, nil, nil)
	}
	r.ledger.HearClocks(r.ctx)
	unlock := r.locks.lock(key{App: id})
	if r.cfg.Apps.Get([]byte(id)) != app {
		unlock()
		return http.StatusConflict, []byte(id + " was registered anew or deleted during the call")
	}
	record, err := r.ledger.Write(ledger.Record{App: id, End: true})
	if err == nil {
		if status, reply = r.cfg.Cleaner.Answer(routes.DeleteApp, id, app, nil); status == routes.StatusUnknownApp {
			status, reply = http.StatusOK, nil // It was only elsewhere.
		}
		if status < http.StatusMultipleChoices {
			err = r.ledger.Update(id, func(local *ledger.Local) { *local = ledger.Local{Ended: record.Stamp} })
		}
	}
	if unlock(); err != nil {
		return http.StatusInternalServerError, []byte(err.Error())
	}
	r.purgeCopies(id)
	r.ledger.Spread(r.ctx, record)
	return status, reply
}

// answer decodes a call about copies, and encodes its outcome.
func answer(route string, app *apps.App, body []byte, carryOut func(string, *apps.App, key, routes.Call) (routes.Outcome, error)) (int, []byte) {
	if app == nil {
		return routes.StatusUnknownApp, []byte(apps.ErrUnknown.Error())
	}
	var call routes.Call
	decoder := json.NewDecoder(bytes.NewReader(body))
	decoder.DisallowUnknownFields() // A newer client must not believe that we honoured them.
	err := decoder.Decode(&call)
	k := key{app.ID, layout.OutputsDir(cmp.Or(call.DAG, layout.NoDAG)) + "/" + call.Name}
	if route == routes.PutNote || route == routes.GetNote || route == routes.DeleteNote {
		k.Name = notePrefix + call.Name
	}
	if err = cmp.Or(err, layout.CheckName("name", call.Name)); err == nil && (call.DAG < 0 || len(call.Data) > routes.MaxNote) {
		err = fmt.Errorf("a DAG's number cannot be negative, nor a note longer than %d bytes", routes.MaxNote)
	}
	if err != nil {
		return http.StatusBadRequest, []byte(err.Error())
	}
	outcome, err := carryOut(route, app, k, call)
	switch {
	case errors.Is(err, errBadCall):
		return http.StatusBadRequest, []byte(err.Error())
	case errors.Is(err, store.ErrMissing):
		outcome = routes.Outcome{Problem: routes.NotFound, Detail: err.Error()}
	case err != nil:
		return http.StatusUnprocessableEntity, []byte(err.Error())
	}
	reply, _ := json.Marshal(outcome) // It has only strings and bytes.
	return http.StatusOK, reply
}

func (r *Keeper) carryOut(route string, app *apps.App, k key, call routes.Call) (outcome routes.Outcome, err error) {
	r.touch(k.App)
	switch route {
	case routes.Commit:
		outcome, err = r.commit(k, call)
	case routes.Holders:
		_, _ = r.notice(k, false) // If it is not here, it may be elsewhere.
		for _, h := range r.lookUp(r.ctx, k, true) {
			outcome.Holders = append(outcome.Holders, h.address)
		}
		if len(outcome.Holders) == 0 {
			err = fmt.Errorf("%s: %w of any daemon that can be reached", k, store.ErrMissing)
		}
	case routes.Suspect:
		r.Suspect(k.App, k.Name)
	case routes.GetNote:
		outcome.Data, err = r.getNote(k)
	default:
		outcome, err = r.putNote(k, app.User, call.Data, route == routes.DeleteNote)
	}
	if call.DAG > 0 {
		outcome.Holders = r.tezAddresses(outcome.Holders)
	}
	return outcome, err
}

// tezAddresses returns where members speak Tez's dialect. One that does not keeps its own address.
func (r *Keeper) tezAddresses(members []string) []string {
	v := r.view()
	for i, address := range members {
		if host, _, err := net.SplitHostPort(address); err == nil && v.byAddress[address].TezPort != 0 {
			members[i] = net.JoinHostPort(host, strconv.Itoa(v.byAddress[address].TezPort))
		}
	}
	return members
}

func (r *Keeper) commit(k key, call routes.Call) (routes.Outcome, error) {
	named := make([]string, len(call.Holders))
	for i, address := range call.Holders {
		var err error
		if named[i], err = r.cfg.Cluster.Member(address); err != nil {
			return routes.Outcome{}, fmt.Errorf("%w: %w", errBadCall, err)
		}
	}
	type result struct {
		routes.Outcome
		err error
	}
	done := make(chan result, 1)
	if !r.spawn(func() {
		r.commits <- struct{}{}
		defer func() { <-r.commits }()
		e, err := r.noticeCommitted(k)
		if e == nil {
			done <- result{err: err}
			return
		}
		r.mu.Lock()
		e.addNamed(named)
		r.mu.Unlock()
		r.outdateEarlier(e)
		if r.wake(); call.Background {
			done <- result{}
			return
		}
		outcome, err := r.secure(e, named)
		done <- result{outcome, err}
	}) {
		return routes.Outcome{}, errStopping
	}
	select {
	case result := <-done:
		return result.Outcome, result.err
	case <-time.After(maxWait):
		return routes.Outcome{Problem: routes.Pending}, nil
	}
}

// secure returns once enough peers, and those named, are seen to hold an entry's output, or all have been tried.
func (r *Keeper) secure(e *entry, named []string) (outcome routes.Outcome, err error) {
	began := time.Now()
	r.census(r.ctx, []*entry{e}, r.view(), e.isNote())
	r.outdateEarlier(e)
	failures := r.spread(r.ctx, e, began)
	r.outdateEarlier(e) // An offer, too, may have turned up an earlier writing.
	if failures == errSuperseded {
		return outcome, fmt.Errorf("%s: %w", e.key, failures)
	}
	v := r.view()
	r.mu.Lock()
	p, current := r.placement(e, v, began), r.entries[e.key] == e
	r.mu.Unlock()
	if !current {
		return outcome, errors.Join(fmt.Errorf("%s: %w, deleted or lost while it was being copied", e.key, store.ErrReplaced), failures)
	}
	for _, m := range p.ranked {
		switch {
		case m.Address == r.self && p.holds[r.self]:
			outcome.Holders = slices.Insert(outcome.Holders, 0, m.Address)
		case p.holds[m.Address]:
			outcome.Holders = append(outcome.Holders, m.Address)
		case !m.Accepts():
			failures = errors.Join(failures, fmt.Errorf("%s is %s", m.Address, condition(m)))
		}
	}
	if absent := slices.DeleteFunc(slices.Clone(named), func(address string) bool { return p.holds[address] }); len(absent) > 0 {
		outcome.Problem, outcome.Detail = routes.TooFew, fmt.Sprintf("%v did not take a copy of %s: %v", absent, e.key, failures)
	} else if p.count() < p.want {
		outcome.Problem, outcome.Detail = routes.TooFew, fmt.Sprintf("%s has %d of %d: %v", e.key, p.count(), p.want, failures)
	}
	return outcome, nil
}

// putNote stores a note as an output without an index. Deleting one stores a void
// note, which outranks the earlier ones wherever they turn up.
func (r *Keeper) putNote(k key, user string, data []byte, void bool) (outcome routes.Outcome, err error) {
	defer r.locks.lock(key{k.App, "put/" + k.Name})()
	for _, h := range r.lookUp(r.ctx, k, true) {
		r.ledger.Observe(ledger.Stamp(h.manifest.Stamp))
	}
	m := &copyfile.Manifest{App: k.App, Name: k.Name, User: user, Origin: r.self, Stamp: int64(r.ledger.Now()), Void: void}
	m.Data.Size = int64(len(data))
	m.Data.Digest, _ = copyfile.Digest(io.Discard, bytes.NewReader(data), m.Data.Size) // Neither can fail.
	m.Index.Digest, _ = copyfile.Digest(io.Discard, nil, 0)
	unlock := r.locks.lock(k)
	e, err := r.shelve(r.pickDiskOrAnnex(m), m, bytes.NewReader(data), func(e *entry) error {
		e.keptFor = time.Now().Add(maxWait)
		return nil
	})
	if unlock(); err != nil {
		return outcome, err
	}
	return r.secure(e, nil)
}

func (r *Keeper) getNote(k key) ([]byte, error) {
	var failures error
	for _, h := range r.lookUp(r.ctx, k, true) {
		var data bytes.Buffer
		var void bool
		take := func(m *copyfile.Manifest, source io.Reader) error {
			data.Reset()
			void = m.Void
			return m.Verify(k.String(), &data, source)
		}
		err := r.get(r.ctx, h.address, h.manifest, take)
		if failures = errors.Join(failures, err); err == nil && !void {
			return data.Bytes(), nil
		} else if err == nil {
			return nil, fmt.Errorf("%s: %w", k, errDeleted)
		}
	}
	return nil, cmp.Or(failures, fmt.Errorf("%s: %w of any daemon that can be reached", k, store.ErrMissing))
}
