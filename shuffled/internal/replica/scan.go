package replica

import (
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/shuffle/shuffle/internal/layout"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// outputsOf lists the outputs that an application seems to have here.
func (r *Keeper) outputsOf(id string) []string {
	names := r.cfg.Spark.Outputs(id)
	app := r.cfg.Apps.Get([]byte(id))
	if app == nil {
		return names
	}
	for _, disk := range r.cfg.Store.Disks() {
		root := store.Path{Disk: disk, Name: app.Dir}
		for _, dir := range list(root) {
			if strings.HasPrefix(dir, "dag_") {
				dir += "/output"
			} else if dir != "output" {
				continue
			}
			for _, mapID := range list(root.Join(dir)) {
				if layout.CheckName("map id", mapID) == nil {
					names = append(names, dir+"/"+mapID)
				}
			}
		}
	}
	return names
}

// scanLoop finds the outputs of engines that commit nothing, and the files that have gone.
func (r *Keeper) scanLoop() {
	// Scans take at most a part in this many of the time, and every so many also looks for files that were replaced.
	const leisure, recheckEvery = 50, 30
	for round := 1; ; round++ {
		if listing, _ := r.scan(round%recheckEvery == 0); !r.sleep(max(r.cfg.ScanInterval, leisure*listing)) {
			return
		}
	}
}

// scan returns the time that it spent on listing directories, and
// whether it passed over an output that might be read at the next try.
func (r *Keeper) scan(recheck bool) (listing time.Duration, skipped bool) {
	r.scanning.Lock()
	defer r.scanning.Unlock()
	r.announceLosses()
	known, listed := r.snapshot(), map[key]bool{}
	began, used := time.Now(), cpuTime()
	r.auditShelves(known)
	for _, app := range r.cfg.Applications() {
		names := r.outputsOf(app.ID)
		for _, name := range names {
			listed[key{app.ID, name}] = true
		}
		if len(names) > 0 && !app.Deleting {
			r.touch(app.ID)
			r.publishExecutors(app.ID)
		}
	}
	listing = min(time.Since(began), cpuTime()-used)
	for _, e := range known {
		if e.original && !listed[e.key] {
			r.lose(e)
		}
	}
	copying := r.cfg.Copies > 1 || r.cfg.Cluster.Draining()
	for k := range listed {
		e := r.entry(k)
		if r.ctx.Err() == nil && (e == nil && (copying || r.mayBeCutOff(k)) || e != nil && (recheck || !e.original)) {
			_, err := r.notice(k, false) // It may still be being written. Whatever else is wrong, its reader will hear.
			skipped = skipped || store.MayPass(err)
		}
	}
	return listing, skipped || r.ctx.Err() != nil
}

// cpuTime is the process's. The clock alone would overstate a scan's cost on a machine that is busy with others.
func cpuTime() time.Duration {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_SELF, &usage) // It fails only for a bad argument.
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// announceLosses comes a scan after the losses. By then it is known whether their
// application has ended here, in which case nobody should copy its outputs anew.
func (r *Keeper) announceLosses() {
	r.mu.Lock()
	losses := r.losses
	r.losses = map[string]bool{}
	r.mu.Unlock()
	for id := range losses {
		if app := r.ledger.App(id); app.Live() && !r.forgotten(id, app) {
			r.cfg.Cluster.NoteLoss()
			return
		}
	}
}
