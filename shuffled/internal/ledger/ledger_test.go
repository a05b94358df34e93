package ledger

import (
	"math/rand/v2"
	"reflect"
	"testing"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/state"
	"github.com/shuffle/shuffle/shuffled/internal/store"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

func open(t *testing.T) (*Ledger, *state.DB) {
	db, err := state.Open(t.TempDir())
	rig.Check(t, err)
	t.Cleanup(func() { db.Close() })
	l, err := Load(db)
	rig.Check(t, err)
	return l, db
}

func merge(t *testing.T, l *Ledger, records ...Record) {
	_, err := l.Merge(records...)
	rig.Check(t, err)
}

func registration(stamp Stamp, user string) Record {
	return Record{App: "job", Stamp: stamp, Registration: &Registration{App: control.App{ID: "job", User: user}, Since: stamp}}
}

func deletion(stamp Stamp, prefix string) Record {
	return Record{App: "job", Stamp: stamp, Delete: &store.Selection{Prefixes: []string{prefix}}}
}

func TestRecordsMayArriveInAnyOrderAndAgain(t *testing.T) {
	records := []Record{
		registration(1, "first"), deletion(2, "a"), {App: "job", Stamp: 3, Executor: &Executor{ID: "1"}}, {App: "job", Stamp: 4, End: true},
		registration(5, "second"), deletion(6, "b"), registration(7, "third"), {App: "job", Stamp: 7, NewRun: true}, deletion(8, "b"),
		{App: "job", Stamp: 9, Rewritten: "b1"}, {App: "job", Stamp: 10, Removed: true},
	}
	var first summary
	for seed := range uint64(8) {
		l, db := open(t)
		rand.New(rand.NewPCG(seed, 0)).Shuffle(len(records), reflect.Swapper(records))
		merge(t, l, records...)
		l, err := Load(db)
		rig.Check(t, err)
		if changed, _ := l.Merge(records...); len(changed) > 0 {
			t.Error("old news changed something")
		}
		app := l.App("job")
		if app.Registration.Registration.User != "third" || len(app.Executors) > 0 || l.LastDelete("job", "a1").Stamp != 4 || l.LastDelete("job", "b1").Stamp != 8 {
			t.Fatalf("after %+v: %+v", records, app)
		}
		if s, _ := l.summarize(); first == nil {
			first = s
		} else if !reflect.DeepEqual(s, first) || len(l.newsFor(first)) > 0 {
			t.Errorf("%v differs from %v", s, first)
		}
	}
}

func TestAnotherOwnerBeginsARunThoughItsDaemonKnewOfNoEarlierOne(t *testing.T) {
	l, _ := open(t)
	repeated := registration(9, "second")
	repeated.Registration.Since = 5
	if merge(t, l, registration(1, "first"), registration(2, "first")); l.HasCutoffs("job") {
		t.Error("the same owner began a run")
	}
	merge(t, l, repeated)
	rig.Check(t, l.expire(time.Now()))
	if cutoff, byRun := l.LastOutdating("job", "m"); cutoff.Stamp != 5 || !byRun {
		t.Errorf("the run began at %d", cutoff.Stamp)
	}
	rig.Check(t, l.Lapse("job"))
	if rig.Check(t, l.expire(time.Now())); l.HasCutoffs("job") {
		t.Error("an old run's start outlasts its application")
	}
}

func TestAFileIsDatedAgainstADeleteWhateverTheClocks(t *testing.T) {
	l, _ := open(t)
	before := time.Now().Add(-time.Millisecond)
	merge(t, l, deletion(Stamp(before.Add(time.Hour).UnixNano()), "s1")) // from a daemon whose clock is an hour ahead
	after, d := time.Now().Add(time.Nanosecond), l.LastDelete("job", "s1")
	if d.Date(before.Truncate(time.Millisecond).Add(1)) >= d.Stamp || d.Date(after) <= d.Stamp || d.Date(after.Truncate(time.Second)) <= d.Stamp || l.Now() <= d.Stamp {
		t.Error("a file from before the delete is spared, or one from after it is not")
	}
}

func TestALapsedApplicationIsNotTakenBackAndItsDeletesLastAWeek(t *testing.T) {
	l, _ := open(t)
	old := registration(l.Now(), "old")
	merge(t, l, old, deletion(l.Now(), "s1"))
	rig.Check(t, l.Lapse("job"))
	merge(t, l, old)
	rig.Check(t, l.expire(time.Now().Add(keepFor-time.Hour)))
	if l.App("job").Live() || !l.Lapsed("job") || !l.HasCutoffs("job") {
		t.Errorf("within the week: %+v", l.App("job"))
	}
	rig.Check(t, l.expire(time.Now().Add(keepFor+time.Hour)))
	if len(l.byApp)+len(l.local) > 0 {
		t.Errorf("after it, %v and %v are left", l.byApp, l.local)
	}
	if _, err := l.Merge(Record{App: "job", Stamp: l.Now()}); err == nil {
		t.Error("a record of no known kind was taken")
	}
}
