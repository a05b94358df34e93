package ledger

import "time"

// deletions indexes an application's deletes, of which Spark makes one for each shuffle and executor.
type deletions struct{ names, prefixes map[string]Deletion }

// index needs l.mu.
func (l *Ledger) index(h *held) {
	if !h.deletes() {
		return
	}
	d := l.deleted[h.App]
	if d == nil {
		d = &deletions{names: map[string]Deletion{}, prefixes: map[string]Deletion{}}
		l.deleted[h.App] = d
	}
	note := func(in map[string]Deletion, keys ...string) {
		for _, key := range keys {
			if h.Stamp > in[key].Stamp {
				in[key] = Deletion{Stamp: h.Stamp, learned: h.Learned}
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

// Deletion is the latest delete that selects an output's name. Its zero value deletes nothing.
type Deletion struct {
	Stamp   Stamp
	learned time.Time
}

// LastDelete returns the latest delete of a name.
func (l *Ledger) LastDelete(app, name string) (last Deletion) {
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

// HasDeletes reports whether anything of an application's has been deleted.
func (l *Ledger) HasDeletes(app string) bool {
	l.mu.RLock()
	defer l.mu.RUnlock()
	return l.deleted[app] != nil
}

// Date returns the stamp of a local file that was written at that time. One that was
// written after this daemon heard of the delete is later than it, however far its clock is behind.
func (d Deletion) Date(written time.Time) Stamp {
	stamp := Stamp(written.UnixNano())
	if written.Nanosecond() == 0 { // The filesystem keeps whole seconds.
		written = written.Add(time.Second)
	}
	if written.After(d.learned) {
		return max(stamp, d.Stamp+1)
	}
	return stamp
}
