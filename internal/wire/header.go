package wire

import (
	"errors"
	"fmt"
	"io"

	"github.com/shuffle/shuffle/format"
)

// MaxIDLength is the longest map id that stock clients accept in a segment header.
const MaxIDLength = 1000

// ErrBadHeader means that bytes cannot be a segment header.
var ErrBadHeader = errors.New("malformed segment header")

// SegmentHeader precedes a segment in a reply. Hadoop calls it ShuffleHeader.
//
//	vlong id length, id, vlong stored length, vlong raw length, vlong partition
//
// The two lengths come in the opposite order to the index file's.
type SegmentHeader struct {
	MapID        []byte
	StoredLength int64
	RawLength    int64
	Partition    int64
}

// AppendSegmentHeader appends the header of one segment.
func AppendSegmentHeader(dst []byte, mapID string, partition int, extent format.Extent) []byte {
	dst = append(format.AppendVLong(dst, int64(len(mapID))), mapID...)
	dst = format.AppendVLong(dst, extent.StoredLength)
	dst = format.AppendVLong(dst, extent.RawLength)
	return format.AppendVLong(dst, int64(partition))
}

// ParseSegmentHeader decodes the header at the start of b and returns its size.
// MapID points into b. The error is io.ErrUnexpectedEOF if b holds only part of
// a header. The numbers are not checked, since a disk-error header has -1 in each.
func ParseSegmentHeader(b []byte) (header SegmentHeader, size int, err error) {
	idLength, size := format.VLong(b)
	if size == 0 {
		return SegmentHeader{}, 0, io.ErrUnexpectedEOF
	}
	if idLength < 0 || idLength > MaxIDLength {
		return SegmentHeader{}, 0, fmt.Errorf("%w: map id of %d bytes", ErrBadHeader, idLength)
	}
	if len(b) < size+int(idLength) {
		return SegmentHeader{}, 0, io.ErrUnexpectedEOF
	}
	id := b[size : size+int(idLength)]
	size += len(id)
	var numbers [3]int64
	for i := range numbers {
		number, n := format.VLong(b[size:])
		if n == 0 {
			return SegmentHeader{}, 0, io.ErrUnexpectedEOF
		}
		numbers[i], size = number, size+n
	}
	return SegmentHeader{MapID: id, StoredLength: numbers[0], RawLength: numbers[1], Partition: numbers[2]}, size, nil
}
