package format

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"fmt"
	"strings"
)

// Order is an order of serialized keys. The zero value is [RawOrder].
//
// The standard orders are total: a key of the wrong shape has some place in
// them, and is never a reason to panic.
type Order struct {
	kind   orderKind
	custom func(a, b []byte) int
}

type orderKind uint8

const (
	rawOrder orderKind = iota
	textOrder
	bytesOrder
	intOrder
	longOrder
	vlongOrder
	customOrder
)

var orderNames = [...]string{"raw", "text", "bytes", "int", "long", "vlong", "custom"}

// The orders of Hadoop's standard key types.
var (
	// RawOrder compares whole keys as unsigned bytes, as TezBytesComparator does.
	RawOrder = Order{kind: rawOrder}
	// TextOrder is for Text: a vlong length, then the bytes that are compared.
	TextOrder = Order{kind: textOrder}
	// BytesOrder is for BytesWritable: a 4-byte length, then the bytes that are compared.
	BytesOrder = Order{kind: bytesOrder}
	// IntOrder is for IntWritable: 4 bytes, big-endian and signed.
	IntOrder = Order{kind: intOrder}
	// LongOrder is for LongWritable: 8 bytes, big-endian and signed.
	LongOrder = Order{kind: longOrder}
	// VLongOrder is for VIntWritable and VLongWritable.
	VLongOrder = Order{kind: vlongOrder}
)

// CustomOrder returns the order that compare defines, in the manner of
// [bytes.Compare]. It may be called from several goroutines at once.
func CustomOrder(compare func(a, b []byte) int) Order {
	return Order{kind: customOrder, custom: compare}
}

// Compare returns a negative number if a sorts before b, zero if they are the
// same key, and a positive number if a sorts after b.
func (o Order) Compare(a, b []byte) int {
	switch o.kind {
	case customOrder:
		return o.custom(a, b)
	case rawOrder, textOrder, bytesOrder:
		return bytes.Compare(o.content(a), o.content(b))
	default:
		return cmp.Or(cmp.Compare(o.Prefix(a), o.Prefix(b)), bytes.Compare(a, b))
	}
}

// Prefix condenses a key into a number that is quick to sort by. If two keys'
// prefixes differ, the keys are in the same order; if not, Compare must decide.
// In a custom order, all prefixes are equal.
func (o Order) Prefix(key []byte) uint64 {
	const signBit = 1 << 63
	switch o.kind {
	case customOrder:
		return 0
	case intOrder, longOrder:
		return firstEightBytes(key) ^ signBit
	case vlongOrder:
		number, _ := VLong(key)
		return uint64(number) ^ signBit
	default:
		return firstEightBytes(o.content(key))
	}
}

// content returns the key without its length prefix.
func (o Order) content(key []byte) []byte {
	const bytesWritablePrefix = 4
	switch {
	case o.kind == textOrder && len(key) > 0:
		return key[min(len(key), vlongSize(key[0])):]
	case o.kind == bytesOrder:
		return key[min(len(key), bytesWritablePrefix):]
	default:
		return key
	}
}

func firstEightBytes(b []byte) uint64 {
	if len(b) >= 8 {
		return binary.BigEndian.Uint64(b)
	}
	var padded uint64
	for i, digit := range b {
		padded |= uint64(digit) << (56 - 8*i)
	}
	return padded
}

// String returns the name of the order's key type.
func (o Order) String() string { return orderNames[o.kind] }

// MarshalText returns the name of the order's key type.
func (o Order) MarshalText() ([]byte, error) { return []byte(o.String()), nil }

// UnmarshalText sets the order from the name of its key type, in any case:
// raw, text, bytes, int, long or vlong.
func (o *Order) UnmarshalText(name []byte) error {
	standard := orderNames[:customOrder]
	for kind, known := range standard {
		if strings.EqualFold(string(name), known) {
			*o = Order{kind: orderKind(kind)}
			return nil
		}
	}
	return fmt.Errorf("unknown key type %q: use one of %s", name, strings.Join(standard, ", "))
}
