package report

import (
	"fmt"
	"slices"
)

// Target is a bound on one of our figures, as a ratio to another server's in the same run.
type Target struct {
	Workload string
	Measure  Measure
	Server   string
	// Rivals are compared by the best of them. With none, Bound is in the measure's own unit.
	Rivals []string
	// Bound is the least ratio of a rate, or the greatest of a cost.
	Bound float64
	// WithinSpread is met by our best round against the rival's worst.
	WithinSpread bool
}

// Verdict is how a target fared.
type Verdict struct {
	Rival string
	// Ratio is of the medians.
	Ratio float64
	Met   bool
}

// Judge compares the target's figures. It reports false if they were not measured.
func (t Target) Judge(r *Report) (Verdict, bool) {
	better := func(a, b float64) bool { return a == b || (a > b) == t.Measure.HigherIsBetter() }
	var verdict Verdict
	var theirs Samples
	if len(t.Rivals) == 0 {
		theirs = Samples{1}
	}
	for _, rival := range t.Rivals {
		if s := r.Find(t.Workload, rival, t.Measure); s != nil && (theirs == nil || better(s.Median(), theirs.Median())) {
			verdict.Rival, theirs = rival, s
		}
	}
	ours := r.Find(t.Workload, t.Server, t.Measure)
	if ours == nil || theirs == nil {
		return Verdict{}, false
	}
	verdict.Ratio = ours.Median() / theirs.Median()
	verdict.Met = better(verdict.Ratio, t.Bound)
	if t.WithinSpread {
		verdict.Met = better(slices.Max(ours)/slices.Min(theirs), t.Bound) || better(slices.Min(ours)/slices.Max(theirs), t.Bound)
	}
	return verdict, true
}

func (t Target) String() string {
	sign := "≤"
	if t.Measure.HigherIsBetter() {
		sign = "≥"
	}
	if t.WithinSpread {
		return fmt.Sprintf("%s %.3g, within the spread", sign, t.Bound)
	}
	return fmt.Sprintf("%s %.3g", sign, t.Bound)
}
