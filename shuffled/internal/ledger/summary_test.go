package ledger

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

func TestNewsComesInBoundedBatchesWithTheRegistrationFirst(t *testing.T) {
	l, _ := open(t)
	const deletes = 50
	for i := range deletes {
		r := deletion(l.Now(), fmt.Sprint(i, strings.Repeat("x", maxBatch/20)))
		r.MemoryOnly = true
		merge(t, l, r)
	}
	merge(t, l, registration(l.Now(), "u"))
	var taken []Record
	for theirs, more := (summary{}), true; more; {
		first, rest := batch(l.newsFor(theirs))
		encoded, err := json.Marshal(first)
		if rig.Check(t, err); len(encoded) > maxBatch || len(first) == 0 {
			t.Fatalf("a batch has %d records in %d bytes", len(first), len(encoded))
		}
		theirs, more, taken = theirs.with(first), len(rest) > 0, append(taken, first...)
	}
	if len(taken) != deletes+1 || taken[0].Registration == nil {
		t.Errorf("%d records came, or the first is a delete", len(taken))
	}
}
