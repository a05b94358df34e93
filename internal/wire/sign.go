package wire

import (
	"crypto/hmac"
	"crypto/sha1" // Stock clients sign with HMAC-SHA1, which collisions in SHA-1 do not weaken.
	"crypto/sha256"
	"crypto/sha512"
	"encoding/base64"
	"fmt"
	"hash"
	"strconv"
	"strings"
	"sync"
)

// hashes holds the HMAC algorithms by Java's names for them, in lower case.
var hashes = map[string]func() hash.Hash{
	"":           sha1.New,
	"hmacsha1":   sha1.New,
	"hmacsha224": sha256.New224,
	"hmacsha256": sha256.New,
	"hmacsha384": sha512.New384,
	"hmacsha512": sha512.New,
}

// Signer computes the two signatures of the stock protocol for one secret. It
// is safe for concurrent use, and does not allocate once warm.
type Signer struct {
	states sync.Pool
}

type signerState struct {
	mac     hash.Hash
	scratch [sha512.Size]byte
}

// NewSigner returns a signer for an algorithm named as in Java, such as
// HmacSHA256. The empty name means HmacSHA1, which is Hadoop's default.
func NewSigner(algorithm string, secret []byte) (*Signer, error) {
	newHash, ok := hashes[strings.ToLower(algorithm)]
	if !ok {
		return nil, fmt.Errorf("unknown HMAC algorithm %q: use HmacSHA1, HmacSHA224, HmacSHA256, HmacSHA384 or HmacSHA512", algorithm)
	}
	key := append([]byte(nil), secret...)
	return &Signer{states: sync.Pool{New: func() any { return &signerState{mac: hmac.New(newHash, key)} }}}, nil
}

// AppendURLHash appends the signature of a request. The target is its path and
// query exactly as sent, and port is the one that the server listens on.
func (s *Signer) AppendURLHash(dst []byte, port int, target []byte) []byte {
	state := s.start()
	state.mac.Write(strconv.AppendInt(state.scratch[:0], int64(port), 10))
	return s.finish(dst, state, target)
}

// AppendReplyHash appends the server's proof that it knows the secret: a
// signature of the request's signature, taken as text.
func (s *Signer) AppendReplyHash(dst, urlHash []byte) []byte {
	return s.finish(dst, s.start(), urlHash)
}

func (s *Signer) start() *signerState {
	state := s.states.Get().(*signerState)
	state.mac.Reset()
	return state
}

func (s *Signer) finish(dst []byte, state *signerState, message []byte) []byte {
	state.mac.Write(message)
	dst = base64.StdEncoding.AppendEncode(dst, state.mac.Sum(state.scratch[:0]))
	s.states.Put(state)
	return dst
}
