package units

import (
	"strings"
	"testing"
	"time"
)

func TestSizesParseAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]Size{
		"0": 0, "4096": 4096, "010": 10, "7B": 7, "64k": 64 << 10, "512m": 512 << 20, "512MiB": 512 << 20,
		"512MB": 512 << 20, "512 Mi": 512 << 20, "1.5G": 3 << 29, ".5t": 1 << 39, "9223372036854775807": 1<<63 - 1,
	} {
		var got Size
		if err := got.UnmarshalText([]byte(text)); err != nil || got != want {
			t.Errorf("size %q = %d, %v; want %d", text, got, err, want)
		}
		if again, err := ParseSize(want.String()); err != nil || again != want {
			t.Errorf("%d prints as %q, which reads as %d, %v", want, want, again, err)
		}
	}
}

func TestDurationsParseAsPeopleTypeThem(t *testing.T) {
	for text, want := range map[string]time.Duration{
		"0": 0, "12500ms": 12500 * time.Millisecond, "12.5s": 12500 * time.Millisecond, "30 S": 30 * time.Second,
		"5m": 5 * time.Minute, "5min": 5 * time.Minute, "1h30m": 90 * time.Minute, "2d": 48 * time.Hour,
	} {
		var got Duration
		if err := got.UnmarshalText([]byte(text)); err != nil || time.Duration(got) != want {
			t.Errorf("duration %q = %v, %v; want %v", text, got, err, want)
		}
	}
}

func TestUnclearQuantitiesGetAdvice(t *testing.T) {
	for text, advice := range map[string]string{
		"": "like", "-1": "like", "1,5g": "like", "12 parsecs": "like", "1.5": "add a unit", "8388608t": "too large",
	} {
		if _, err := ParseSize(text); err == nil || !strings.Contains(err.Error(), advice) {
			t.Errorf("size %q: got %v, want advice with %q", text, err, advice)
		}
	}
	for text, advice := range map[string]string{
		"": "like", "-5s": "like", "soon": "like", "12500": "12500ms or 12500s", "999999d": "too long",
	} {
		if _, err := ParseDuration(text); err == nil || !strings.Contains(err.Error(), advice) {
			t.Errorf("duration %q: got %v, want advice with %q", text, err, advice)
		}
	}
}
