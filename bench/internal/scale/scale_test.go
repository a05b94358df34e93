package scale

import (
	"errors"
	"io"
	"testing"
)

func TestOneMissFailsTheRun(t *testing.T) {
	if err := judge([]claim{{"over", 129, 128}, {"under", 1, 128}}, io.Discard); !errors.Is(err, ErrMissed) {
		t.Errorf("got %v", err)
	}
}
