package monitor

import (
	"fmt"
	"strings"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
)

// chart is the throughput, in percent of the plot's width and height from its top left.
type chart struct {
	// Line and Area are lists of points for SVG.
	Line, Area string
	// Levels and Minutes label the axes.
	Levels, Minutes []mark
	// Errors has the periods in which requests failed.
	Errors       []mark
	Latest, Peak int64
}

type mark struct {
	At    string
	Value int64
}

func newChart(samples []control.Sample, now time.Time) chart {
	var c chart
	for _, sample := range samples {
		c.Latest, c.Peak = sample.BytesPerSecond, max(c.Peak, sample.BytesPerSecond)
	}
	const levels = 4
	top := int64(levels << 10) // A power of two has round quarters.
	for top < c.Peak {
		top *= 2
	}
	y := func(rate int64) string { return fmt.Sprintf("%.2f", 100-100*float64(rate)/float64(top)) }
	x := func(age time.Duration) string {
		return fmt.Sprintf("%.2f", min(max(100-100*float64(age)/float64(observe.HistorySpan), 0), 100))
	}
	for level := range int64(levels + 1) {
		c.Levels = append(c.Levels, mark{y(top / levels * level), top / levels * level})
	}
	for age := time.Duration(0); age <= observe.HistorySpan; age += time.Minute {
		c.Minutes = append(c.Minutes, mark{x(age), int64(age / time.Minute)})
	}
	if len(samples) == 0 {
		return c
	}
	// The first sample is the mean of the period before it, so it is drawn across that.
	left := x(now.Sub(samples[0].Time) + observe.SamplePeriod)
	right, points := left, []string{left + "," + y(samples[0].BytesPerSecond)}
	for _, sample := range samples {
		right = x(now.Sub(sample.Time))
		points = append(points, right+","+y(sample.BytesPerSecond))
		if sample.Errors > 0 {
			c.Errors = append(c.Errors, mark{right, sample.Errors})
		}
	}
	c.Line = strings.Join(points, " ")
	c.Area = left + ",100 " + c.Line + " " + right + ",100"
	return c
}
