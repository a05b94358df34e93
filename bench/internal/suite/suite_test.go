package suite

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shuffle/shuffle/bench/internal/report"
)

func TestWarmUpLastsWhileAJVMCompiles(t *testing.T) {
	for _, c := range []struct {
		name   string
		shares []float64 // of each round; the last repeats
		rounds int
		warned bool
	}{
		{"no compiler", []float64{0}, 1, false},
		{"a lull", []float64{0.6, 0.01, 0.3, 0.04, 0}, 5, false},
		{"never done", []float64{0.5}, 61, true},
	} {
		synctest.Test(t, func(t *testing.T) {
			var log strings.Builder
			s, rounds := &suite{Config: Config{Log: &log}}, 0
			err := s.warmUp(contender{c.name, func() (report.Sample, error) {
				time.Sleep(time.Second)
				rounds++
				return report.Sample{report.Compiling: c.shares[min(rounds, len(c.shares))-1]}, nil
			}})
			if err != nil || rounds != c.rounds || strings.Contains(log.String(), "still compiling") != c.warned {
				t.Errorf("%s: %d rounds, error %v, log %q", c.name, rounds, err, log.String())
			}
		})
	}
}

func TestAPageCacheInTheWrongStateIsReported(t *testing.T) {
	for _, c := range []struct {
		cold, doubted bool
		deviceShare   float64
	}{{false, false, 0}, {false, true, 0.2}, {true, false, 1.1}, {true, true, 0}} {
		w := &report.Workload{Servers: []string{"server"}}
		w.Add("server", report.Sample{report.DeviceShare: c.deviceShare})
		if doubt := doubtCache(w, c.cold); doubt != "" != c.doubted {
			t.Errorf("%+v: got %q", c, doubt)
		}
	}
}
