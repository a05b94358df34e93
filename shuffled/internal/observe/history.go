package observe

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
)

// A history spans HistorySpan, in samples of SamplePeriod.
const (
	HistorySpan  = 5 * time.Minute
	SamplePeriod = 2 * time.Second
)

// History is the recent throughput. The zero value is ready, and safe for concurrent use.
type History struct {
	mu      sync.Mutex
	samples []control.Sample
}

// Run samples two running totals, which start at zero, until ctx ends.
func (h *History) Run(ctx context.Context, totals func() (bytes, errors int64)) {
	ticker := time.NewTicker(SamplePeriod)
	defer ticker.Stop()
	var lastBytes, lastErrors int64
	for last := time.Now(); ; {
		select {
		case <-ticker.C:
		case <-ctx.Done():
			return
		}
		now := time.Now()
		elapsed := now.Sub(last)
		if elapsed < SamplePeriod/2 { // The tick before was late.
			continue
		}
		bytes, errors := totals()
		h.add(control.Sample{Time: now, BytesPerSecond: int64(float64(bytes-lastBytes) / elapsed.Seconds()), Errors: errors - lastErrors})
		last, lastBytes, lastErrors = now, bytes, errors
	}
}

func (h *History) add(sample control.Sample) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.samples = slices.DeleteFunc(append(h.samples, sample), func(old control.Sample) bool { return sample.Time.Sub(old.Time) >= HistorySpan })
}

// Samples returns the history, oldest first.
func (h *History) Samples() []control.Sample {
	h.mu.Lock()
	defer h.mu.Unlock()
	return append([]control.Sample{}, h.samples...)
}
