package report

import (
	"encoding/xml"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func example() *Report {
	r := New(nil)
	r.Workloads = []*Workload{{Name: "w", Samples: map[string]map[Measure]Samples{
		"ours": {ByteRate: {9, 10, 12}, CPUPerGB: {1, 2, 3}},
		"slow": {ByteRate: {2, 2, 2}, CPUPerGB: {8, 8, 8}},
		"fast": {ByteRate: {11, 20, 21}, CPUPerGB: {0.5, 0.5, 0.9}},
	}}}
	return r
}

func TestTargetsAreJudgedAgainstTheBestRival(t *testing.T) {
	both := []string{"slow", "absent", "fast"}
	for _, c := range []struct {
		target Target
		want   Verdict
	}{
		{Target{Measure: ByteRate, Rivals: both[:1], Bound: 5}, Verdict{"slow", 5, true}},
		{Target{Measure: ByteRate, Rivals: both, Bound: 0.75}, Verdict{"fast", 0.5, false}},
		{Target{Measure: ByteRate, Rivals: both, Bound: 1, WithinSpread: true}, Verdict{"fast", 0.5, true}},
		{Target{Measure: CPUPerGB, Rivals: both[:1], Bound: 0.5}, Verdict{"slow", 0.25, true}},
		{Target{Measure: CPUPerGB, Rivals: both, Bound: 1, WithinSpread: true}, Verdict{"fast", 4, false}},
		{Target{Measure: CPUPerGB, Bound: 1.5}, Verdict{"", 2, false}},
	} {
		c.target.Workload, c.target.Server = "w", "ours"
		if got, measured := c.target.Judge(example()); !measured || got != c.want {
			t.Errorf("%#v: got %+v, want %+v", c.target, got, c.want)
		}
	}
	if _, measured := (Target{Workload: "w", Server: "ours", Measure: ByteRate, Rivals: both[1:2]}).Judge(example()); measured {
		t.Error("a target was judged without its rival")
	}
}

func TestMedianAndSpread(t *testing.T) {
	if s := (Samples{12, 8, 9, 11}); s.Median() != 10 || s.Spread() != 0.2 {
		t.Errorf("got %v ± %v", s.Median(), s.Spread())
	}
}

func TestNumbersHaveThreeDigits(t *testing.T) {
	for value, want := range map[float64]string{0: "0", 0.01234: "0.012", 0.9996: "1.00", 12.34: "12.3", 999.6: "1,000", 1234567: "1,230,000"} {
		if got := Number(value); got != want {
			t.Errorf("%v: got %s, want %s", value, got, want)
		}
	}
}

func TestChartIsWellFormedAndOmitsWhatWasNotMeasured(t *testing.T) {
	chart := example().Chart([]Panel{
		{Title: "a < b", Workload: "w", Measure: ByteRate, Bars: []Bar{{Server: "ours"}, {Server: "absent"}, {Server: "fast"}}},
		{Workload: "other", Measure: ByteRate, Bars: []Bar{{Server: "ours"}}},
	}, "R&D")
	var parsed struct {
		Bars []struct {
			Width float64 `xml:"width,attr"`
		} `xml:"g>rect"`
	}
	if err := xml.Unmarshal([]byte(chart), &parsed); err != nil {
		t.Fatal(err)
	}
	if len(parsed.Bars) != 2 || int(parsed.Bars[1].Width) != int(2*parsed.Bars[0].Width) {
		t.Errorf("want bars of 10 and 20, got %+v", parsed.Bars)
	}
}

func TestUnknownVersionIsRefused(t *testing.T) {
	path := filepath.Join(t.TempDir(), "r.json")
	if err := os.WriteFile(path, []byte(`{"version": 2}`), 0o644); err != nil {
		t.Fatal(err)
	}
	if _, err := Load(path); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("got %v", err)
	}
}
