package pushwire

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/hkdf"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/shuffle/shuffle/internal/signed"
)

// A link starts with a handshake, in which each side shows that it has the application's key:
//
//	caller  magic, version, 16 random bytes, uint8 length, application id
//	callee  magic, version, 16 random bytes, proof
//	caller  proof
//
// Then the caller sends a frame, the callee answers with one, and so on:
//
//	frame = uint32 length of the body, uint8 kind, body, 16-byte tag
//
// The tag is the body's AES-GMAC under a key for this link and direction, with the frame's
// number and kind as the nonce. So no frame can be changed, replayed or moved, and
// signing costs a quarter of what SHA-256 would.
const (
	magic     = "SHFPUSH"
	nonceSize = 16
	helloSize = len(magic) + 1 + nonceSize
	proofSize = 32
	keySize   = 16
	headSize  = 5
	tagSize   = 16

	// MaxFrame bounds a frame's body.
	MaxFrame = 64 << 20
)

// The kinds of reply. A call's kind is its [Op].
const (
	kindAnswer  = 0
	kindRefusal = 0xff
)

var (
	// ErrAuth means that the other side has another secret, or does not know the application.
	ErrAuth = errors.New("the secret was not accepted, or the application is not registered there")
	// ErrProtocol means that the other side does not speak this version of the protocol.
	ErrProtocol = errors.New("not the push protocol")
	errBadTag   = errors.New("a frame's signature is wrong")
)

// Refusal is an answer that says no. The link is still good after it.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Link carries signed calls, one at a time. Deadlines and closing are for the owner of its stream.
type Link struct {
	stream  io.ReadWriter
	out, in direction
	kind    byte // of the frame being read
	head    [headSize]byte
	tag     [tagSize]byte
}

// direction signs the frames that go one way.
type direction struct {
	mac    cipher.AEAD
	frames uint64
	nonce  [12]byte
}

func (d *direction) next(kind byte) []byte {
	d.frames++
	binary.BigEndian.PutUint64(d.nonce[:], d.frames)
	d.nonce[8] = kind
	return d.nonce[:]
}

// side is what the handshake gives one end.
type side struct {
	proof []byte
	direction
}

func derive(key signed.Key, callerHello, calleeHello []byte) (caller, callee side, err error) {
	for name, s := range map[string]*side{"caller": &caller, "callee": &callee} {
		secret, err := hkdf.Expand(sha256.New, key, name+string(calleeHello)+string(callerHello), proofSize+keySize)
		if err != nil {
			return caller, callee, err
		}
		block, err := aes.NewCipher(secret[proofSize:])
		if err != nil {
			return caller, callee, err
		}
		s.proof = secret[:proofSize]
		if s.mac, err = cipher.NewGCM(block); err != nil {
			return caller, callee, err
		}
	}
	return caller, callee, nil
}

func newHello() []byte {
	hello := append([]byte(magic), make([]byte, 1+nonceSize)...)
	hello[len(magic)] = Version
	_, _ = rand.Read(hello[len(magic)+1:]) // It never fails.
	return hello
}

// readMore appends n bytes from r.
func readMore(r io.Reader, dst []byte, n int) ([]byte, error) {
	dst = append(dst, make([]byte, n)...)
	_, err := io.ReadFull(r, dst[len(dst)-n:])
	return dst, err
}

func checkHello(hello []byte) error {
	switch version := hello[len(magic)]; {
	case string(hello[:len(magic)]) != magic:
		return fmt.Errorf("%w: it starts with %q", ErrProtocol, hello[:len(magic)])
	case version != Version:
		return fmt.Errorf("%w: it has version %d, and this release knows only %d", ErrProtocol, version, Version)
	}
	return nil
}

// Open makes the caller's end of a link.
func Open(stream io.ReadWriter, app string, key signed.Key) (*Link, error) {
	hello := append(append(newHello(), byte(len(app))), app...)
	if _, err := stream.Write(hello); err != nil {
		return nil, err
	}
	answer, err := readMore(stream, nil, helloSize+proofSize)
	if err == nil {
		err = checkHello(answer)
	}
	if err != nil {
		return nil, err
	}
	caller, callee, err := derive(key, hello, answer[:helloSize])
	if err != nil {
		return nil, err
	}
	if !hmac.Equal(answer[helloSize:], callee.proof) {
		return nil, ErrAuth
	}
	_, err = stream.Write(caller.proof)
	return &Link{stream: stream, out: caller.direction, in: callee.direction}, err
}

// Accept makes the callee's end of a link. KeyOf returns an application's key, or nil.
func Accept(stream io.ReadWriter, keyOf func(app string) signed.Key) (*Link, error) {
	hello, err := readMore(stream, nil, helloSize+1)
	if err != nil {
		return nil, err
	}
	answer := newHello()
	refuse := func(err error) (*Link, error) {
		_, _ = stream.Write(append(answer, make([]byte, proofSize)...)) // It tells the caller our version, if it is still there.
		return nil, err
	}
	if err := checkHello(hello); err != nil {
		return refuse(err)
	}
	if hello, err = readMore(stream, hello, int(hello[helloSize])); err != nil {
		return nil, err
	}
	key := keyOf(string(hello[helloSize+1:]))
	if key == nil {
		return refuse(ErrAuth)
	}
	caller, callee, err := derive(key, hello, answer)
	if err != nil {
		return nil, err
	}
	if _, err := stream.Write(append(answer, callee.proof...)); err != nil {
		return nil, err
	}
	// A caller with another secret hangs up here.
	if proof, err := readMore(stream, nil, proofSize); err != nil || !hmac.Equal(proof, caller.proof) {
		return nil, ErrAuth
	}
	return &Link{stream: stream, out: callee.direction, in: caller.direction}, nil
}

// Call sends a call and returns its answer, or a [Refusal]. After any other error the link is of no use.
func (l *Link) Call(op Op, body []byte) ([]byte, error) {
	if err := l.write(byte(op), body); err != nil {
		return nil, err
	}
	_, size, err := l.Next()
	if err != nil {
		return nil, err
	}
	answer, err := l.Body(make([]byte, BufferSize(size)), size)
	if err == nil && l.kind != kindAnswer {
		return nil, Refusal(answer)
	}
	return answer, err
}

// Next waits for a frame, and returns its size so that the callee can find room
// for it. Nothing is verified until [Link.Body] returns.
func (l *Link) Next() (_ Op, size int, _ error) {
	if _, err := io.ReadFull(l.stream, l.head[:]); err != nil {
		return 0, 0, err
	}
	length := binary.BigEndian.Uint32(l.head[:])
	if l.kind = l.head[4]; length > MaxFrame {
		return 0, 0, fmt.Errorf("%w: a frame claims %d bytes", ErrProtocol, length)
	}
	return Op(l.kind), int(length), nil
}

// BufferSize returns the room that reading a frame of this size takes.
func BufferSize(size int) int { return size + tagSize }

// Body reads and verifies the rest of the frame.
func (l *Link) Body(buffer []byte, size int) ([]byte, error) {
	buffer = buffer[:BufferSize(size)]
	if _, err := io.ReadFull(l.stream, buffer); err != nil {
		return nil, err
	}
	if _, err := l.in.mac.Open(nil, l.in.next(l.kind), buffer[size:], buffer[:size]); err != nil {
		return nil, errBadTag
	}
	return buffer[:size], nil
}

// Answer replies with a body, or with a refusal unless that is nil.
func (l *Link) Answer(body []byte, refusal error) error {
	if refusal == nil && len(body) > MaxFrame {
		refusal = tooLarge(body)
	}
	if refusal != nil {
		return l.write(kindRefusal, []byte(refusal.Error()))
	}
	return l.write(kindAnswer, body)
}

func tooLarge(body []byte) error {
	return Refusal(fmt.Sprintf("a message has %d bytes, and the limit is %d", len(body), MaxFrame))
}

func (l *Link) write(kind byte, body []byte) error {
	if len(body) > MaxFrame {
		return tooLarge(body)
	}
	binary.BigEndian.PutUint32(l.head[:], uint32(len(body)))
	l.head[4] = kind
	tag := l.out.mac.Seal(l.tag[:0], l.out.next(kind), nil, body)
	// Only a bare socket gathers the three parts, so a small frame is joined here.
	const small = 16 << 10
	if len(body) <= small {
		_, err := l.stream.Write(append(append(append(make([]byte, 0, headSize+len(body)+tagSize), l.head[:]...), body...), tag...))
		return err
	}
	parts := net.Buffers{l.head[:], body, tag}
	_, err := parts.WriteTo(l.stream)
	return err
}
