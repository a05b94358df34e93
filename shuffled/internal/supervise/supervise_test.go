package supervise

import (
	"fmt"
	"testing"
	"time"
)

func TestThePauseDoublesToACapAndResetsAfterAStableRun(t *testing.T) {
	var pauses []time.Duration
	var pause time.Duration
	for _, ran := range append(make([]time.Duration, 9), time.Minute) {
		pause = nextPause(pause, ran)
		pauses = append(pauses, pause)
	}
	if got, want := fmt.Sprint(pauses), "[50ms 100ms 200ms 400ms 800ms 1.6s 3.2s 5s 5s 50ms]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
