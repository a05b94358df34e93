package format

import "math/bits"

// Hadoop's variable-length integer is neither protobuf's nor zigzag. With b the
// first byte, taken as signed:
//
//	-112 …  127   the value is b
//	-113 … -120   the value is the next -112-b bytes, big-endian
//	-121 … -128   the value is the bitwise NOT of the next -120-b bytes
const (
	vlongSmallest = -112
	vlongNegative = -120
	maxVLongSize  = 9
)

// AppendVLong appends v in the encoding of Hadoop's VIntWritable and VLongWritable.
func AppendVLong(dst []byte, v int64) []byte {
	if v >= vlongSmallest && v <= 127 {
		return append(dst, byte(v))
	}
	base := vlongSmallest
	if v < 0 {
		v, base = ^v, vlongNegative
	}
	size := (bits.Len64(uint64(v)) + 7) / 8
	dst = append(dst, byte(base-size))
	for shift := 8 * (size - 1); shift >= 0; shift -= 8 {
		dst = append(dst, byte(v>>shift))
	}
	return dst
}

// VLong decodes the integer at the start of b, and returns it with the number
// of bytes that it took. That number is 0 if b ends too soon.
func VLong(b []byte) (v int64, size int) {
	if len(b) == 0 {
		return 0, 0
	}
	first := int8(b[0])
	if first >= vlongSmallest {
		return int64(first), 1
	}
	size = vlongSize(b[0])
	if len(b) < size {
		return 0, 0
	}
	for _, digit := range b[1:size] {
		v = v<<8 | int64(digit)
	}
	if first < vlongNegative {
		v = ^v
	}
	return v, size
}

// vlongSize returns the length of the encoding that starts with the given byte.
func vlongSize(first byte) int {
	switch b := int(int8(first)); {
	case b >= vlongSmallest:
		return 1
	case b >= vlongNegative:
		return vlongSmallest - b + 1
	default:
		return vlongNegative - b + 1
	}
}

// AppendText appends text serialized as Hadoop's Text: its length, then its bytes.
func AppendText(dst, text []byte) []byte {
	return append(AppendVLong(dst, int64(len(text))), text...)
}

// Text returns the bytes inside a serialized Text, without copying them. It
// reports false if serialized is not exactly one Text.
func Text(serialized []byte) (text []byte, ok bool) {
	length, size := VLong(serialized)
	if size == 0 || length != int64(len(serialized)-size) {
		return nil, false
	}
	return serialized[size:], true
}
