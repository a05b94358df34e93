package ledger

import "time"

// deletions indexes an application's deletes, of which Spark makes one for each shuffle and executor.
type deletions struct{ names, prefixes map[string]Cutoff }

// index needs l.mu.
func (l *Ledger) index(h *held) {
	if !h.deletes() {
		return
	}
	d := l.deleted[h.App]
	if d == nil {
		d = &deletions{names: map[string]Cutoff{}, prefixes: map[string]Cutoff{}}
		l.deleted[h.App] = d
	}
	note := func(in map[string]Cutoff, keys ...string) {
		for _, key := range keys {
			if h.Stamp > in[key].Stamp {
				in[key] = Cutoff{Stamp: h.Stamp, learned: h.Learned}
			}
		}
	}
	if h.End {
		note(d.prefixes, "")
	} else {
		note(d.names, h.Delete.Names...)
		note(d.prefixes, h.Delete.Prefixes...)
	}
}

func (l *Ledger) reindex(app string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.deleted, app)
	for _, h := range l.byApp[app] {
		l.index(h)
	}
}

// Cutoff is when the outputs of some name were last deleted, or outdated. Its zero value cuts off nothing.
type Cutoff struct {
	Stamp   Stamp
	learned time.Time
}

// LastDelete returns the latest delete of a name.
func (l *Ledger) LastDelete(app, name string) (last Cutoff) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	d := l.deleted[app]
	if d == nil {
		return last
	}
	last = d.names[name]
	for length := range len(name) + 1 {
		if found := d.prefixes[name[:length]]; found.Stamp > last.Stamp {
			last = found
		}
	}
	return last
}

// LastOutdating returns the later of the start of a new run, and the latest writing
// of a name that replaced another, and reports whether it is the run's start.
func (l *Ledger) LastOutdating(app, name string) (last Cutoff, byRun bool) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, h := range []*held{l.byApp[app][newRunID], l.byApp[app][rewrittenID+name]} {
		if h != nil && h.Stamp > last.Stamp {
			last, byRun = Cutoff{Stamp: h.Stamp, learned: h.Learned}, h.NewRun
		}
	}
	return last, byRun
}

// HasCutoffs reports whether anything of an application's has been deleted or outdated.
func (l *Ledger) HasCutoffs(app string) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for _, h := range l.byApp[app] {
		if h.cutsOff() {
			return true
		}
	}
	return false
}

// Date returns the stamp of a local file that was written at that time. One that was
// written after this daemon heard of the cutoff is later than it, however far its clock is behind.
func (d Cutoff) Date(written time.Time) Stamp {
	stamp := Stamp(written.UnixNano())
	if written.Nanosecond() == 0 { // The filesystem keeps whole seconds.
		written = written.Add(time.Second)
	}
	if written.After(d.learned) {
		return max(stamp, d.Stamp+1)
	}
	return stamp
}
