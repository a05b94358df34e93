package producer

import (
	"context"
	"errors"
	"testing"
)

func TestDiscardRemovesWhatALoserSavedOnAnotherNode(t *testing.T) {
	for _, notes := range []Notes{nil, &memoryNotes{}} {
		loser := newTestTask(t, newInput(100, 10, oneIn(2)), 10, notes)
		winner := *loser
		winner.config.Dir = t.TempDir()
		winner.finish()
		loser.failAt(55)
		loser.task.First = true
		other := *loser
		other.task.ID, other.task.Notes = "other", nil
		other.failAt(55)
		if saved := loser.savedFiles(logSuffix); len(saved) != 2 {
			t.Fatalf("two tasks saved %q", saved)
		}
		for range 2 {
			check(t, Discard(t.Context(), loser.config, loser.task))
		}
		other.finish()
		other.expectRead(sequence(50, 100))
		loser.expectNothingSaved()
	}
}

func TestDiscardHarmsNoRunningAttempt(t *testing.T) {
	m := newTestTask(t, newInput(100, 10, oneIn(2)), 10, &memoryNotes{})
	m.failAt(35)
	check(t, m.attempt(func(int) bool { return Discard(t.Context(), m.config, m.task) == nil }))
	checkOutput(t, m.config, m.input.all())
	m.expectNothingSaved()
}

func TestDiscardSaysWhatItCouldNotDo(t *testing.T) {
	notes, away := &memoryNotes{}, errors.New("the peers are away")
	m := newTestTask(t, newInput(100, 10, oneIn(2)), 10, notes)
	m.failAt(55)
	if err := Discard(t.Context(), m.config, Task{}); !errors.Is(err, ErrConfig) {
		t.Errorf("without a task, got %v", err)
	}
	notes.fault = func(context.Context) error { return away }
	if err := Discard(t.Context(), m.config, m.task); !errors.Is(err, away) || len(m.savedFiles("")) > 0 {
		t.Errorf("without peers, got %v and left %q", err, m.savedFiles(""))
	}
}
