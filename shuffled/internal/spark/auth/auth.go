// Package auth is the server's side of Spark's two handshakes, SASL DIGEST-MD5
// and the AES engine. It does no I/O: payloads go in and payloads come out.
package auth

import "errors"

// The first byte of a client's payload in each handshake. The application's id follows it.
const (
	TagSASL = 0xEA
	TagAES  = 0xFB
)

var (
	// ErrFailed means that the client did not prove that it has the secret.
	ErrFailed = errors.New("authentication failed")
	// ErrUnsupported means that the client asked for a mode that is not implemented.
	ErrUnsupported = errors.New("not supported")
)
