package format

import (
	"encoding/binary"
	"hash/crc32"
	"io"
	"math"
)

// An index file for N partitions is 24·N + 8 bytes, all big-endian:
//
//	N × { int64 offset, int64 raw length, int64 stored length }
//	int64 CRC-32 (IEEE) of those entries
const (
	indexEntrySize   = 24
	indexTrailerSize = 8
)

// MaxPartitions is the most partitions that one output may have. It bounds the
// memory that reading an index can take.
const MaxPartitions = 1 << 24

// Extent says where one partition's segment lies in a data file.
type Extent struct {
	// Offset is where the segment starts. It means nothing if StoredLength is 0.
	Offset int64
	// RawLength is the size before compression. Hadoop calls it rawLength.
	RawLength int64
	// StoredLength is the size on disk and on the wire, checksum included.
	// Hadoop calls it partLength. Tez stores no bytes for an empty partition.
	StoredLength int64
}

// Index holds the extent of each partition of a map output.
type Index []Extent

// ReadIndex reads and verifies an index file of the given size. The name is for errors.
func ReadIndex(name string, r io.ReaderAt, size int64) (Index, error) {
	entries := size - indexTrailerSize
	if entries < 0 || entries%indexEntrySize != 0 {
		return nil, corruptf("%d bytes is not the size of an index", size).at(name, -1, 0)
	}
	if entries/indexEntrySize > MaxPartitions {
		return nil, corruptf("an index of %d bytes has more than %d partitions", size, MaxPartitions).at(name, -1, 0)
	}
	file := make([]byte, size)
	if n, err := r.ReadAt(file, 0); n < len(file) {
		if err == io.EOF {
			return nil, corruptf("the index ends after %d of %d bytes", n, size).at(name, -1, int64(n))
		}
		return nil, err
	}
	stored, computed := binary.BigEndian.Uint64(file[entries:]), crc32.ChecksumIEEE(file[:entries])
	if stored != uint64(computed) {
		return nil, corruptf("index checksum is %08x, but its entries give %08x", stored, computed).at(name, -1, entries)
	}
	index := make(Index, entries/indexEntrySize)
	for partition := range index {
		entry := file[partition*indexEntrySize:]
		extent := Extent{
			Offset:       int64(binary.BigEndian.Uint64(entry)),
			RawLength:    int64(binary.BigEndian.Uint64(entry[8:])),
			StoredLength: int64(binary.BigEndian.Uint64(entry[16:])),
		}
		if !extent.possible() {
			return nil, corruptf("impossible index entry %+v", extent).at(name, partition, int64(partition)*indexEntrySize)
		}
		index[partition] = extent
	}
	return index, nil
}

func (e Extent) possible() bool {
	if e.StoredLength == 0 {
		return e.RawLength == 0
	}
	return e.Offset >= 0 && e.RawLength >= 0 && e.StoredLength > 0 && e.StoredLength <= math.MaxInt64-e.Offset
}

// Within returns an error for the first segment that does not lie inside a
// data file of the given size. The name is for that error.
func (x Index) Within(name string, dataSize int64) error {
	for partition, extent := range x {
		if err := extent.within(dataSize); err != nil {
			return err.at(name, partition, extent.Offset)
		}
	}
	return nil
}

func (e Extent) within(dataSize int64) *Error {
	if e.StoredLength > 0 && e.StoredLength > dataSize-e.Offset {
		return corruptf("the segment has %d bytes, but the file ends at %d", e.StoredLength, dataSize)
	}
	return nil
}

// Bytes returns the contents of the index file.
func (x Index) Bytes() []byte {
	file := make([]byte, 0, len(x)*indexEntrySize+indexTrailerSize)
	for _, extent := range x {
		file = binary.BigEndian.AppendUint64(file, uint64(extent.Offset))
		file = binary.BigEndian.AppendUint64(file, uint64(extent.RawLength))
		file = binary.BigEndian.AppendUint64(file, uint64(extent.StoredLength))
	}
	return binary.BigEndian.AppendUint64(file, uint64(crc32.ChecksumIEEE(file)))
}
