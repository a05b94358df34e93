package format

import (
	"errors"
	"fmt"
	"slices"

	"github.com/klauspost/compress/s2"
	"github.com/pierrec/lz4/v4"
)

// lz4Chunks holds raw LZ4 block data, which does not state its plain size.
type lz4Chunks struct{}

func (lz4Chunks) bound(chunk []byte, limit int) (int, error) {
	if limit <= hadoopBlockSize {
		return limit, nil
	}
	// A block this large has several chunks, so measure rather than make room for all.
	size, ok := measureLZ4(chunk)
	if !ok || size > limit {
		return 0, errors.New("a chunk is malformed, or longer than its block")
	}
	return size, nil
}

func (lz4Chunks) decompress(dst, chunk []byte) (int, error) { return lz4.UncompressBlock(chunk, dst) }

// measureLZ4 adds up the output of the sequences in chunk, which may be cut
// short. It reports false if one refers to bytes before the start.
func measureLZ4(chunk []byte) (size int, ok bool) {
	const continued, minMatch = 15, 4
	at := 0
	length := func(n int) int {
		for more := n == continued; more && at < len(chunk); at++ {
			n, more = n+int(chunk[at]), chunk[at] == 255
		}
		return n
	}
	for at < len(chunk) {
		token := int(chunk[at])
		at++
		literals := length(token >> 4)
		size, at = size+literals, at+literals
		if at+2 > len(chunk) {
			break
		}
		if distance := int(chunk[at]) | int(chunk[at+1])<<8; distance == 0 || distance > size {
			return 0, false
		}
		at += 2
		size += length(token&continued) + minMatch
	}
	return size, true
}

func newLZ4Compressor() func(dst, plain []byte) ([]byte, error) {
	compressor := new(lz4.Compressor)
	return func(dst, plain []byte) ([]byte, error) {
		dst = slices.Grow(dst, lz4.CompressBlockBound(len(plain)))
		n, err := compressor.CompressBlock(plain, dst[len(dst):cap(dst)])
		return dst[:len(dst)+n], err
	}
}

// snappyChunks holds raw Snappy data, which starts with its plain size.
type snappyChunks struct{}

func (snappyChunks) bound(chunk []byte, limit int) (int, error) {
	// Snappy's densest element makes 64 bytes from 3.
	const maxExpansion = 22
	size, err := s2.DecodedLen(chunk)
	if err == nil && (size > limit || size > maxExpansion*len(chunk)) {
		err = fmt.Errorf("a chunk of %d bytes claims to hold %d", len(chunk), size)
	}
	return size, err
}

func (snappyChunks) decompress(dst, chunk []byte) (int, error) {
	plain, err := s2.Decode(dst, chunk)
	return len(plain), err
}

func compressSnappy(dst, plain []byte) ([]byte, error) {
	dst = slices.Grow(dst, s2.MaxEncodedLen(len(plain)))
	chunk := s2.EncodeSnappy(dst[len(dst):cap(dst)], plain)
	return dst[:len(dst)+len(chunk)], nil
}
