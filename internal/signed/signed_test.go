package signed

import (
	"testing"
	"time"
)

// These follow from the package's comment, and were worked out with Python's hmac.
const (
	knownHeader = "1 1700000300 N 4213ae534f159c1fe5c969831b0f643c42a770d4ee7db7b2e6ef123f8a3d5b00"
	knownReply  = "b88cdec76292b34248284d5886c39b5e7068bbe2443889969c1393739e6ac49b"
)

func TestAKnownSignatureHoldsWithinTheAllowedSkew(t *testing.T) {
	key, err := DeriveKey([]byte("secret"), Engine)
	if err != nil {
		t.Fatal(err)
	}
	call, signedAt := Call{Method: "POST", Target: "/route?app=a", Body: []byte("{}")}, time.Unix(1700000000, 0)
	for skew, holds := range map[time.Duration]bool{0: true, Validity - time.Second: true, Validity: false, -Validity: true, -Validity - time.Second: false} {
		if _, err := key.Verify(knownHeader, call, signedAt.Add(skew)); (err == nil) != holds {
			t.Errorf("with a skew of %v: %v", skew, err)
		}
	}
	if got := key.SignReply(knownHeader, []byte("ok")); got != knownReply {
		t.Errorf("the reply's signature is %s", got)
	}
}
