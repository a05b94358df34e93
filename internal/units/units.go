// Package units parses sizes and durations as people type them. Both types
// implement [encoding.TextUnmarshaler], so they work as flags.
package units

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
	"time"
)

// Size is a number of bytes.
type Size int64

// The multiples of a byte.
const (
	KiB Size = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
)

var sizeUnits = map[string]Size{
	"": 1, "b": 1,
	"k": KiB, "kb": KiB, "ki": KiB, "kib": KiB,
	"m": MiB, "mb": MiB, "mi": MiB, "mib": MiB,
	"g": GiB, "gb": GiB, "gi": GiB, "gib": GiB,
	"t": TiB, "tb": TiB, "ti": TiB, "tib": TiB,
}

// ParseSize reads a size such as 4096, 512m, 512MiB or 1.5G. As in Hadoop and
// Spark, case does not matter and every multiple is a power of 1024.
func ParseSize(text string) (Size, error) {
	number, unitName, ok := split(text)
	unit, known := sizeUnits[unitName]
	switch {
	case !ok || !known:
		return 0, fmt.Errorf("%q is not a size: write it like 4096, 64KiB, 512m or 1.5GiB", text)
	case unit == 1 && !number.IsInt():
		return 0, fmt.Errorf("%q is not a whole number of bytes: add a unit, such as MiB or GiB", text)
	}
	bytes, ok := scale(number, int64(unit))
	if !ok {
		return 0, fmt.Errorf("the size %q is too large", text)
	}
	return Size(bytes), nil
}

// UnmarshalText sets the size as [ParseSize] reads it.
func (s *Size) UnmarshalText(text []byte) error {
	size, err := ParseSize(string(text))
	if err == nil {
		*s = size
	}
	return err
}

// String returns the size exactly, in the largest unit that divides it.
func (s Size) String() string {
	count, name := s, "B"
	for _, larger := range []string{"KiB", "MiB", "GiB", "TiB"} {
		if count == 0 || count%1024 != 0 {
			break
		}
		count, name = count/1024, larger
	}
	return strconv.FormatInt(int64(count), 10) + name
}

// Duration is a [time.Duration] that is never negative.
type Duration time.Duration

var durationUnits = map[string]time.Duration{
	"ms": time.Millisecond,
	"s":  time.Second, "sec": time.Second,
	"m": time.Minute, "min": time.Minute,
	"h": time.Hour,
	"d": 24 * time.Hour,
}

// ParseDuration reads a duration such as 12500ms, 12.5s, 5min, 1h30m or 2d. A
// bare number other than 0 is refused: Hadoop's settings would take it for
// milliseconds in one place and for seconds in another.
func ParseDuration(text string) (Duration, error) {
	number, unitName, ok := split(text)
	if ok && unitName == "" && number.Sign() != 0 {
		return 0, fmt.Errorf("the duration %[1]s needs a unit: write %[1]sms or %[1]ss", strings.TrimSpace(text))
	}
	if unit, known := durationUnits[unitName]; ok && known {
		nanoseconds, ok := scale(number, int64(unit))
		if !ok {
			return 0, fmt.Errorf("the duration %q is too long", text)
		}
		return Duration(nanoseconds), nil
	}
	duration, err := time.ParseDuration(strings.TrimSpace(text))
	if err != nil || duration < 0 {
		return 0, fmt.Errorf("%q is not a duration: write it like 500ms, 12.5s, 5m or 1h30m", text)
	}
	return Duration(duration), nil
}

// UnmarshalText sets the duration as [ParseDuration] reads it.
func (d *Duration) UnmarshalText(text []byte) error {
	duration, err := ParseDuration(string(text))
	if err == nil {
		*d = duration
	}
	return err
}

// String returns the duration as [time.Duration] prints it.
func (d Duration) String() string { return time.Duration(d).String() }

var quantity = regexp.MustCompile(`^\s*(\d+(?:\.\d+)?|\.\d+)\s*([A-Za-z]*)\s*$`)

// split returns the number in text and its unit, in lower case.
func split(text string) (number *big.Rat, unit string, ok bool) {
	parts := quantity.FindStringSubmatch(text)
	if parts == nil {
		return nil, "", false
	}
	number, ok = new(big.Rat).SetString(parts[1])
	return number, strings.ToLower(parts[2]), ok
}

// scale returns number × unit, rounded down, and whether that fits.
func scale(number *big.Rat, unit int64) (int64, bool) {
	product := new(big.Int).Mul(number.Num(), big.NewInt(unit))
	product.Quo(product, number.Denom())
	return product.Int64(), product.IsInt64()
}
