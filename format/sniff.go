package format

import (
	"bytes"
	"encoding/binary"
)

// sniffSize is how much of a segment's start is kept to tell its codec by.
const sniffSize = 96

// sniff guesses the codec of a stream from its first bytes and its size before
// and after compression. It serves only to explain a failure.
func sniff(head []byte, stored, payload int64) (codec Codec, ok bool) {
	switch {
	case bytes.HasPrefix(head, []byte{0x1f, 0x8b, 0x08}):
		return Gzip, true
	case bytes.HasPrefix(head, []byte(zstdMagic)):
		return Zstd, true
	case bytes.HasPrefix(head, []byte("BZh")):
		return Bzip2, true
	case stored == payload:
		return None, true
	case len(head) >= 2 && head[0] == 0x78 && binary.BigEndian.Uint16(head)%31 == 0:
		return Deflate, true
	default:
		return sniffBlock(head, stored, payload)
	}
}

func sniffBlock(head []byte, stored, payload int64) (codec Codec, ok bool) {
	const headerSize = 2 * blockFieldSize
	if len(head) <= headerSize {
		return None, false
	}
	plainSize := int64(binary.BigEndian.Uint32(head))
	chunkSize := int64(binary.BigEndian.Uint32(head[blockFieldSize:]))
	if plainSize == 0 || plainSize > payload || chunkSize == 0 || chunkSize > stored-headerSize {
		return None, false
	}
	chunk := head[headerSize:min(int64(len(head)), headerSize+chunkSize)]
	snappySize, _ := binary.Uvarint(chunk)
	if snappySize == uint64(plainSize) {
		return Snappy, true
	}
	if size, ok := measureLZ4(chunk); ok && int64(size) <= plainSize {
		return LZ4, true
	}
	// Only a block too large for the writer's buffer has a first chunk smaller than itself.
	return Snappy, snappySize >= ourBlockSize && snappySize < uint64(plainSize)
}
