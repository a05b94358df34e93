package observe

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
)

func TestAFloodOfOneFailureHidesNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log strings.Builder
		failures := NewFailures(slog.New(slog.NewTextHandler(&log, nil)))
		flood := control.Failure{Source: "hadoop", Kind: "auth", Cause: "a\nb" + strings.Repeat("x", 2*maxText)}
		for i := range 1000 {
			if failures.Report("failed", flood); i == 500 {
				failures.Report("failed", control.Failure{Source: "hadoop", Kind: "missing", Cause: "rare"})
			}
		}
		time.Sleep(time.Second)
		failures.Report("failed", flood)
		recent, text := failures.Recent(), log.String()
		if len(recent) != maxAlike+1 || recent[maxAlike].Cause != "rare" || len(recent[0].Cause) != maxText {
			t.Errorf("%d failures are kept", len(recent))
		}
		if lines := strings.Count(text, "\n"); lines != logBurst+2 || !strings.Contains(text, "error=rare") || !strings.HasSuffix(text, "suppressed=900\n") {
			t.Errorf("the log has %d lines, and ends %q", lines, text[len(text)-50:])
		}
		for i := range 1000 {
			failures.Report("failed", control.Failure{App: fmt.Sprint(i)})
		}
		if recent = failures.Recent(); len(recent) != maxRecent || recent[0].App != "999" {
			t.Errorf("%d failures are kept, the first being %+v", len(recent), recent[0])
		}
	})
}

func TestTheHistoryHasRatesAndForgetsOldOnes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var history History
		began := time.Now()
		go history.Run(t.Context(), func() (bytes, errors int64) {
			seconds := int64(time.Since(began).Seconds())
			return 1000 * seconds, seconds
		})
		time.Sleep(time.Hour + time.Second)
		samples := history.Samples()
		if len(samples) != int(HistorySpan/SamplePeriod) || samples[0].BytesPerSecond != 1000 || samples[0].Errors != 2 {
			t.Errorf("%d samples start with %+v", len(samples), samples[0])
		}
	})
}

func TestLatencyBucketsIncludeTheirBounds(t *testing.T) {
	var latency Latency
	for _, took := range []time.Duration{time.Millisecond, time.Millisecond, time.Millisecond + 1, time.Hour} {
		latency.Add(took)
	}
	read := latency.Read()
	if read.Count != 4 || read.SumSeconds != 3600.003 || read.Quantile(0.5) != time.Millisecond || read.Quantile(0.75) != 2500*time.Microsecond || read.Buckets[len(bounds)-1].Count != 3 {
		t.Errorf("got %+v", read)
	}
}
