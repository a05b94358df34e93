package sortbuf

import (
	"encoding/binary"
	"math/bits"

	"github.com/shuffle/shuffle/format"
)

// In the buffer and in the producer's spills, a record is
//
//	uvarint key length, uvarint value length, key, value

// EncodedSize returns the bytes that a record takes.
func EncodedSize(key, value []byte) int {
	return uvarintSize(len(key)) + uvarintSize(len(value)) + len(key) + len(value)
}

func uvarintSize(n int) int { return (bits.Len(uint(n)|1) + 6) / 7 }

// AppendLengths appends all of a record but its key and value.
func AppendLengths(dst, key, value []byte) []byte {
	return binary.AppendUvarint(binary.AppendUvarint(dst, uint64(len(key))), uint64(len(value)))
}

// AppendRecord appends a whole record.
func AppendRecord(dst, key, value []byte) []byte {
	return append(append(AppendLengths(dst, key, value), key...), value...)
}

// ParseRecord returns the record at the start of b, and its encoded size. The
// bytes must be trusted: ours, or verified.
func ParseRecord(b []byte) (record format.Record, size int) {
	start, keyLength, valueLength := 2, uint64(b[0]), uint64(b[1])
	if keyLength|valueLength >= 0x80 {
		var second int
		keyLength, start = binary.Uvarint(b)
		valueLength, second = binary.Uvarint(b[start:])
		start += second
	}
	keyEnd := start + int(keyLength)
	size = keyEnd + int(valueLength)
	return format.Record{Key: b[start:keyEnd:keyEnd], Value: b[keyEnd:size:size]}, size
}
