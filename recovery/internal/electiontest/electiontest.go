// Package electiontest checks that an election keeps the promises of
// [recovery.Election] and [recovery.Term].
package electiontest

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/shuffle/shuffle/recovery"
)

// Patience bounds a wait for something that must happen.
const Patience = time.Minute

// Run runs the checks, each on a new election whose lease outlasts them.
func Run(t *testing.T, newElection func(*testing.T) recovery.Election) {
	for name, check := range map[string]func(*testing.T, recovery.Election){
		"one master at a time":             oneAtATime,
		"a snapshot outlives idle masters": snapshotOutlivesTerms,
		"snapshots of any shape":           anyShape,
	} {
		t.Run(name, func(t *testing.T) { check(t, newElection(t)) })
	}
}

// Win campaigns, and closes the term when the test ends.
func Win(t *testing.T, election recovery.Election) recovery.Term {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	defer cancel()
	term, err := election.Campaign(ctx)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = term.Close() })
	return term
}

// Save saves a snapshot.
func Save(t *testing.T, term recovery.Term, parts ...[]byte) {
	t.Helper()
	if err := term.Save(t.Context(), parts); err != nil {
		t.Fatal(err)
	}
}

// WantSnapshot checks what a term loads.
func WantSnapshot(t *testing.T, term recovery.Term, want []byte) {
	t.Helper()
	if got, err := term.Load(t.Context()); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("loaded %d bytes (%.20q) and error %v, want %d bytes (%.20q)", len(got), got, err, len(want), want)
	}
}

// WantFenced checks that a term which has a successor knows it, and cannot
// change the snapshot.
func WantFenced(t *testing.T, old, successor recovery.Term) {
	t.Helper()
	Save(t, successor, []byte("new"))
	if err := old.Save(t.Context(), [][]byte{[]byte("zombie")}); !errors.Is(err, recovery.ErrDeposed) {
		t.Errorf("the old master's save gave %v", err)
	}
	WantSnapshot(t, successor, []byte("new"))
	select {
	case <-old.Lost():
	case <-time.After(Patience):
		t.Error("the old master was not told")
	}
	if successor.Epoch() != old.Epoch()+1 {
		t.Errorf("epoch %d follows %d", successor.Epoch(), old.Epoch())
	}
}

func oneAtATime(t *testing.T, election recovery.Election) {
	first := Win(t, election)
	impatient, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if _, err := election.Campaign(impatient); !errors.Is(err, context.DeadlineExceeded) {
		t.Fatalf("a campaign against a sitting master gave %v", err)
	}

	// Each master adds to the snapshot, so an overlap would lose a byte or be refused.
	var rivals sync.WaitGroup
	for range 5 {
		rivals.Go(func() {
			term, err := election.Campaign(t.Context())
			if err != nil {
				t.Error(err)
				return
			}
			snapshot, err := term.Load(t.Context())
			if err = errors.Join(err, term.Save(t.Context(), [][]byte{snapshot, {byte(term.Epoch())}}), term.Close()); err != nil {
				t.Error(err)
			}
		})
	}
	Save(t, first, []byte{byte(first.Epoch())})
	if err := first.Close(); err != nil {
		t.Error(err)
	}
	rivals.Wait()
	WantSnapshot(t, Win(t, election), []byte{1, 2, 3, 4, 5, 6})
}

func snapshotOutlivesTerms(t *testing.T, election recovery.Election) {
	term := Win(t, election)
	WantSnapshot(t, term, nil)
	Save(t, term, []byte("old"))
	Save(t, term, []byte("ke"), []byte("pt"))
	for range 3 {
		if err := term.Close(); err != nil {
			t.Fatal(err)
		}
		term = Win(t, election)
		WantSnapshot(t, term, []byte("kept"))
	}
}

func anyShape(t *testing.T, election recovery.Election) {
	term, large := Win(t, election), make([]byte, 4<<20)
	_, _ = rand.NewChaCha8([32]byte{}).Read(large)
	for _, parts := range [][][]byte{
		{large},
		slices.Collect(slices.Chunk(large[:5000], 10)),
		{[]byte("same"), nil, []byte("same"), large[:10]},
	} {
		Save(t, term, parts...)
		WantSnapshot(t, term, bytes.Join(parts, nil))
	}
}
