package readable

import (
	"math"
	"testing"
	"time"
)

func TestQuantitiesAndTextAreFitToRead(t *testing.T) {
	for _, c := range [][2]string{
		{Bytes(1023), "1023 B"}, {Bytes(1536), "1.5 KiB"}, {Bytes(1<<20 - 1), "1 MiB"}, {Bytes(math.MaxInt64), "8 EiB"},
		{Number(999), "999"}, {Number(1234567), "1,234,567"}, {Number(-123456), "-123,456"},
		{Duration(-time.Second), "0s"}, {Duration(61 * time.Second), "1m 1s"}, {Duration(200 * time.Minute), "3h 20m"}, {Duration(49 * time.Hour), "2d 1h"},
		{Text("é <b>\x1b[2J\n\u202e"), `é <b>\x1b[2J\n\u202e`},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
