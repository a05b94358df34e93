// Package readable rounds quantities and tames text for people to read.
package readable

import (
	"fmt"
	"strconv"
	"strings"
	"time"
	"unicode"
)

// Bytes returns a size such as "512 B" or "1.5 GiB".
func Bytes(bytes int64) string {
	if bytes < 1024 {
		return fmt.Sprintf("%d B", bytes)
	}
	size, prefixes := float64(bytes)/1024, "KMGTPE"
	for ; size >= 1023.95; size /= 1024 {
		prefixes = prefixes[1:]
	}
	return fmt.Sprintf("%s %ciB", strings.TrimSuffix(strconv.FormatFloat(size, 'f', 1, 64), ".0"), prefixes[0])
}

// Number returns a count with commas.
func Number(count int64) string {
	digits := strconv.FormatInt(count, 10)
	for i := len(digits) - 3; i > 0 && digits[i-1] != '-'; i -= 3 {
		digits = digits[:i] + "," + digits[i:]
	}
	return digits
}

// Duration returns the two largest units of a duration, down to seconds, such as "3h 20m".
func Duration(d time.Duration) string {
	const minute, hour, day = 60, 60 * 60, 24 * 60 * 60
	switch s := max(int64(d/time.Second), 0); {
	case s >= day:
		return fmt.Sprintf("%dd %dh", s/day, s%day/hour)
	case s >= hour:
		return fmt.Sprintf("%dh %dm", s/hour, s%hour/minute)
	case s >= minute:
		return fmt.Sprintf("%dm %ds", s/minute, s%minute)
	default:
		return fmt.Sprintf("%ds", s)
	}
}

// Text spells out the characters that would steer a terminal, or reorder what is shown around them.
func Text(text string) string {
	var tamed strings.Builder
	for _, char := range text {
		if unicode.IsGraphic(char) {
			tamed.WriteRune(char)
		} else {
			tamed.WriteString(strings.Trim(strconv.QuoteRune(char), "'"))
		}
	}
	return tamed.String()
}
