package replica

import (
	"slices"

	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/cleanup"
	"github.com/shuffle/shuffle/shuffled/internal/routes"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// Alone takes the place of a [Keeper] in a daemon without peers, so that an engine
// makes the same calls either way. The daemon is the one holder of its outputs.
type Alone struct {
	Store      *store.Store
	Cleaner    *cleanup.Cleaner
	CheckOwner bool
	// Address and TezAddress are where it speaks the two dialects.
	Address, TezAddress string
}

// Answer is as [Keeper.Answer].
func (a Alone) Answer(route, id string, app *apps.App, body []byte) (status int, reply []byte) {
	if slices.Contains(routes.Copies, route) {
		return answer(route, app, body, a.carryOut)
	}
	return a.Cleaner.Answer(route, id, app, body)
}

func (a Alone) carryOut(route string, app *apps.App, k key, call routes.Call) (routes.Outcome, error) {
	if k.isNote() || len(call.Holders) > 0 {
		return routes.Outcome{Problem: routes.NoPeers}, nil
	}
	if route == routes.Suspect {
		return routes.Outcome{}, nil
	}
	spec, err := specOf(app, k.Name, a.CheckOwner)
	if err == nil {
		_, err = a.Store.Load(app.Dir+"/"+k.Name, spec)
	}
	if call.DAG > 0 && a.TezAddress != "" || a.Address == "" {
		return routes.Outcome{Holders: []string{a.TezAddress}}, err
	}
	return routes.Outcome{Holders: []string{a.Address}}, err
}
