// Package signed authenticates calls to the daemon's own routes. Hadoop's
// signature covers only a port and a URL and never expires, which will do for a
// read but not for a delete.
//
// A call carries one header, and a successful reply another:
//
//	Shuffle-Signature: 1 <expiry in Unix seconds> <nonce> <mac>
//	Shuffle-Reply-Signature: <reply mac>
//
//	key       = HKDF-SHA256(secret, no salt, info "shuffled/1/" + purpose)
//	mac       = hex HMAC-SHA256(key, lines("1", method, target, hex SHA-256(body), expiry, nonce))
//	reply mac = hex HMAC-SHA256(key, lines("reply", the call's header, hex SHA-256(reply's body)))
//
// where lines joins its arguments with line feeds.
package signed

import (
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"
)

// The headers.
const (
	Header      = "Shuffle-Signature"
	ReplyHeader = "Shuffle-Reply-Signature"
)

// Validity is how far ahead a caller sets the expiry. Twice that is accepted, so
// two clocks may differ by this much either way.
const Validity = 5 * time.Minute

const version = "1"

// Purpose separates the keys that are derived from one secret.
type Purpose string

// Engine is the purpose of an engine's calls about its own application.
const Engine Purpose = "engine"

// Key signs for one secret and one purpose.
type Key []byte

// DeriveKey returns the key for a purpose.
func DeriveKey(secret []byte, purpose Purpose) (Key, error) {
	return hkdf.Key(sha256.New, secret, nil, "shuffled/"+version+"/"+string(purpose), sha256.Size)
}

// Call is what a signature covers.
type Call struct {
	Method string
	// Target is the path and query, exactly as sent.
	Target string
	Body   []byte
}

// Sign returns the value of [Header].
func (k Key) Sign(call Call, now time.Time) string {
	return k.header(call, strconv.FormatInt(now.Add(Validity).Unix(), 10), rand.Text())
}

func (k Key) header(call Call, expiry, nonce string) string {
	return strings.Join([]string{version, expiry, nonce, k.mac(version, call.Method, call.Target, digest(call.Body), expiry, nonce)}, " ")
}

// Verify checks a value of [Header]. To refuse a replay, the caller must remember it until it expires.
func (k Key) Verify(header string, call Call, now time.Time) (expires time.Time, err error) {
	fields := strings.Split(header, " ")
	switch {
	case header == "":
		return time.Time{}, errors.New("the call is not signed")
	case fields[0] != version:
		return time.Time{}, fmt.Errorf("the signature has version %.20q, and this daemon knows only version %s", fields[0], version)
	case len(fields) != 4 || !hmac.Equal([]byte(header), []byte(k.header(call, fields[1], fields[2]))):
		return time.Time{}, errors.New("the signature is wrong")
	}
	seconds, err := strconv.ParseInt(fields[1], 10, 64)
	if err != nil || seconds <= now.Unix() || seconds > now.Add(2*Validity).Unix() {
		return time.Time{}, fmt.Errorf("the signature has expired, or the caller's clock is more than %v from the daemon's", Validity)
	}
	return time.Unix(seconds, 0), nil
}

// SignReply returns the value of [ReplyHeader] for the call that had this header.
func (k Key) SignReply(header string, body []byte) string {
	return k.mac("reply", header, digest(body))
}

func (k Key) mac(lines ...string) string {
	mac := hmac.New(sha256.New, k)
	mac.Write([]byte(strings.Join(lines, "\n")))
	return hex.EncodeToString(mac.Sum(nil))
}

func digest(body []byte) string {
	sum := sha256.Sum256(body)
	return hex.EncodeToString(sum[:])
}
