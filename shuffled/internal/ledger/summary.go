package ledger

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/cespare/xxhash/v2"
)

// summary holds the stamp of each record, by application and id.
type summary map[string]map[string]Stamp

type digested struct {
	summary summary
	digest  uint64
	at      time.Time
}

// summarize returns a summary that must not be changed, and its digest.
func (l *Ledger) summarize() (summary, uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.summarized == nil || time.Since(l.summarized.at) > time.Minute {
		s, now := summary{}, time.Now()
		for app, records := range l.byApp {
			s[app] = make(map[string]Stamp, len(records))
			for id, h := range records {
				s[app][id] = h.Stamp
			}
		}
		l.summarized = &digested{summary: s, digest: s.digest(now), at: now}
	}
	return l.summarized.summary, l.summarized.digest
}

// digest is equal for equal summaries. It leaves out the cutoffs that any daemon may be about to expire.
func (s summary) digest(now time.Time) (sum uint64) {
	horizon := Stamp(now.Add(-keepFor).UnixNano())
	for app, stamps := range s {
		for id, stamp := range stamps {
			if stamp >= horizon || !isCutoffID(id) {
				sum += xxhash.Sum64String(app + "/" + id + "/" + strconv.FormatInt(int64(stamp), 10))
			}
		}
	}
	return sum
}

// newsFor returns the records that another ledger lacks: the oldest first, but
// ahead of the deletes those that an empty daemon needs in order to serve.
func (l *Ledger) newsFor(other summary) (news []Record) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	for app, records := range l.byApp {
		for id, h := range records {
			if h.Stamp > max(other[app][id], other[app][endID]) {
				news = append(news, h.Record)
			}
		}
	}
	slices.SortFunc(news, func(a, b Record) int { return cmp.Compare(a.Stamp, b.Stamp) })
	deletes := slices.DeleteFunc(slices.Clone(news), func(r Record) bool { return !r.deletes() })
	return append(slices.DeleteFunc(news, func(r Record) bool { return r.deletes() }), deletes...)
}

// with returns a summary that also has the records.
func (s summary) with(records []Record) summary {
	next := make(summary, len(s))
	for app, stamps := range s {
		next[app] = maps.Clone(stamps)
	}
	for _, r := range records {
		if next[r.App] == nil {
			next[r.App] = map[string]Stamp{}
		}
		next[r.App][r.id()] = r.Stamp
	}
	return next
}

// maxBatch bounds the records in a message, far below what a link takes: a week of deletes can be more than that.
const maxBatch = 2 << 20

// batch splits off the records for one message.
func batch(records []Record) (first, rest []Record) {
	size := 0
	for i := range records {
		if size += records[i].size(); size > maxBatch && i > 0 {
			return records[:i], records[i:]
		}
	}
	return records, nil
}

// size is roughly the record's in a message, and enough to keep a batch of small ones quick to store.
func (r *Record) size() int {
	size := 2 << 10
	switch {
	case r.Registration != nil:
		size += len(r.Registration.Secret)
	case r.Executor != nil:
		size += len(r.Executor.Data)
	case r.Delete != nil:
		for _, name := range slices.Concat(r.Delete.Names, r.Delete.Prefixes) {
			size += len(name)
		}
	}
	return size
}
