package hadoop

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/internal/wire"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// delete carries out one of the three deletes that a Tez master sends.
func (f *Frontend) delete(ctx *fasthttp.RequestCtx, r *request, app *apps.App) *refusal {
	dir := app.Dir + "/" + layout.OutputsDir(r.dag)
	var match func(name string) bool
	var copies store.Selection
	outputs := layout.OutputsDir(r.dag) + "/"
	switch r.action {
	case deleteDAG:
		dir, copies.Prefixes = app.Dir, []string{outputs}
		match = func(name string) bool { return name == layout.DAGDir(r.dag) }
	case deleteVertex:
		cluster := strings.TrimPrefix(layout.AppName(app.ID), "application_")
		prefix := fmt.Sprintf("attempt_%s_%d_%02d_", cluster, r.dag, r.vertex)
		match = func(name string) bool { return strings.HasPrefix(name, prefix) }
		copies.Prefixes = []string{outputs + prefix}
	case deleteAttempt:
		attempts := make([]string, len(r.maps))
		for i, id := range r.maps {
			attempts[i] = string(id)
			if err := layout.CheckName("map id", attempts[i]); err != nil {
				return badRequest("Bad map parameter: " + err.Error())
			}
			copies.Names, copies.Prefixes = append(copies.Names, outputs+attempts[i]), append(copies.Prefixes, outputs+attempts[i]+"_")
		}
		// An attempt has a directory for each output and spill. The underscore keeps try 1 from matching try 10.
		match = func(name string) bool {
			return slices.ContainsFunc(attempts, func(attempt string) bool {
				return name == attempt || strings.HasPrefix(name, attempt+"_")
			})
		}
	}
	if err := cmp.Or(f.cfg.Store.DeleteCopies(app.ID, copies), f.cfg.Store.Remove(dir, match)); err != nil {
		return &refusal{status: fasthttp.StatusInternalServerError, kind: observe.KindDelete, text: err.Error()}
	}
	ctx.Response.Header.SetBytesV(wire.HeaderReplyHash, r.signature)
	ctx.SetConnectionClose()
	return nil
}
