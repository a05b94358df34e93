package fuzz

import (
	"testing"
	"time"

	"github.com/shuffle/shuffle/internal/signed"
	"github.com/shuffle/shuffle/internal/units"
)

func FuzzUnits(f *testing.F) {
	for _, seed := range []string{"", "0", "512m", " 1.5 GiB", "8388608t", "12.5s", "1h30m", "-1s", "106752d"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if size, err := units.ParseSize(text); err == nil {
			if again, err := units.ParseSize(size.String()); size < 0 || again != size || err != nil {
				t.Fatalf("%q is the size %v, which reads back as %v, %v", text, size, again, err)
			}
		}
		if duration, err := units.ParseDuration(text); err == nil {
			if again, err := units.ParseDuration(duration.String()); duration < 0 || again != duration || err != nil {
				t.Fatalf("%q is the duration %v, which reads back as %v, %v", text, duration, again, err)
			}
		}
	})
}

// FuzzSignature splices text into a true signature.
func FuzzSignature(f *testing.F) {
	key, err := signed.DeriveKey([]byte(secret), signed.Engine)
	check(f, err)
	call, now := signed.Call{Method: "DELETE", Target: "/?app=job"}, time.Now()
	genuine := key.Sign(call, now)
	f.Add(uint8(0), uint8(0), "")
	f.Add(uint8(0), uint8(1), "2")
	f.Add(uint8(2), uint8(0), "0")
	f.Add(uint8(2), uint8(255), "")
	f.Fuzz(func(t *testing.T, at, drop uint8, text string) {
		from := min(int(at), len(genuine))
		header := genuine[:from] + text + genuine[min(from+int(drop), len(genuine)):]
		if _, err := key.Verify(header, call, now); (err == nil) != (header == genuine) {
			t.Fatalf("%q, made from %q: %v", header, genuine, err)
		}
	})
}
