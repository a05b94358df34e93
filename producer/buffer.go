package producer

import (
	"io"
	"unsafe"

	"github.com/shuffle/shuffle/format"
)

// An entry stands for one buffered record, so that a sort moves 16 bytes and
// seldom looks at the record itself.
type entry [2]uint64

// The words of an entry.
const (
	// placeWord holds the record's partition above its offset in the buffer.
	placeWord = iota
	// prefixWord holds a number that orders most keys by itself.
	prefixWord
)

const (
	entrySize  = int(unsafe.Sizeof(entry{}))
	offsetBits = 40
	offsetMask = 1<<offsetBits - 1
)

func (e entry) partition() int { return int(e[placeWord] >> offsetBits) }
func (e entry) offset() int    { return int(e[placeWord] & offsetMask) }

// A buffer holds records in one allocation without pointers, which the garbage
// collector never scans. Records and entries grow toward each other, so it fills
// up completely whatever size the records have:
//
//	| records →        spare        ← entries |
//	0         used                  first×16
type buffer struct {
	// slots and bytes are two views of the same memory.
	slots       []entry
	bytes       []byte
	used, first int
	limit       int
	// The records before the mark take markedBytes and the last markedEntries slots.
	markedBytes, markedEntries int
}

// newBuffer starts small, so that a map with little output does not pay for
// clearing the whole limit.
func newBuffer(limit int) *buffer {
	const initialSize = 128 << 10
	b := &buffer{limit: limit / entrySize * entrySize}
	b.resize(min(b.limit, initialSize))
	return b
}

func (b *buffer) resize(size int) {
	records, entries := b.bytes[:b.used], b.entries()
	b.slots = make([]entry, size/entrySize)
	b.bytes = unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(b.slots))), size)
	b.first = len(b.slots) - len(entries)
	copy(b.bytes, records)
	copy(b.entries(), entries)
}

// reserve makes size bytes spare, or as many as the limit allows.
func (b *buffer) reserve(size int) {
	if lacking := size - len(b.spare()); lacking > 0 && len(b.bytes) < b.limit {
		b.resize(min(b.limit, len(b.bytes)+(lacking/entrySize+1)*entrySize))
	}
}

func (b *buffer) entries() []entry { return b.slots[b.first:] }
func (b *buffer) spare() []byte    { return b.bytes[b.used : b.first*entrySize] }
func (b *buffer) reset()           { b.used, b.first = 0, len(b.slots) }

// mark divides the records so far from those to come.
func (b *buffer) mark() { b.markedBytes, b.markedEntries = b.used, len(b.entries()) }

// drainToMark calls drain with only the records before the mark in the buffer,
// and leaves only those after it. Drain must not use the spare part.
func (b *buffer) drainToMark(drain func() error) error {
	moved, boundary := b.markedBytes, len(b.slots)-b.markedEntries
	records, entries := b.bytes[moved:b.used], b.slots[b.first:boundary]
	b.used, b.first = moved, boundary
	err := drain()
	b.used, b.first, b.markedBytes, b.markedEntries = len(records), len(b.slots)-len(entries), 0, 0
	copy(b.bytes, records)
	copy(b.entries(), entries)
	for i := range entries {
		b.entries()[i][placeWord] -= uint64(moved)
	}
	return err
}

// add reports whether there was room for the record.
func (b *buffer) add(partition int, prefix uint64, key, value []byte) bool {
	size := encodedSize(key, value)
	if size+entrySize > len(b.spare()) {
		if b.reserve(b.limit); size+entrySize > len(b.spare()) {
			return false
		}
	}
	appendRecord(b.bytes[:b.used], key, value)
	b.first--
	b.slots[b.first] = entry{placeWord: uint64(partition)<<offsetBits | uint64(b.used), prefixWord: prefix}
	b.used += size
	return true
}

func (b *buffer) record(e entry) format.Record {
	record, _ := parseRecord(b.bytes[e.offset():])
	return record
}

// bufferRun is the [run] of a buffer whose entries are sorted.
type bufferRun struct {
	buffer  *buffer
	rest    []entry
	current int
	// touched keeps the compiler from dropping the loads of prefetch.
	touched byte
}

func newBufferRun(b *buffer) *bufferRun {
	r := &bufferRun{buffer: b, rest: b.entries()}
	r.nextPartition()
	return r
}

func (r *bufferRun) partition() int { return r.current }

func (r *bufferRun) nextPartition() {
	if r.current = noPartition; len(r.rest) > 0 {
		r.current = r.rest[0].partition()
	}
}

func (r *bufferRun) Next() (format.Record, error) {
	if len(r.rest) == 0 || r.rest[0].partition() != r.current {
		r.nextPartition()
		return format.Record{}, io.EOF
	}
	const batch = 32
	if len(r.rest)%batch == 0 {
		r.prefetch(r.rest[:batch])
	}
	next := r.rest[0]
	r.rest = r.rest[1:]
	return r.buffer.record(next), nil
}

// prefetch loads the start of several records in a row. Sorted records lie all
// over the buffer, and this way their cache misses overlap.
func (r *bufferRun) prefetch(entries []entry) {
	const cacheLine = 64
	bytes, last := r.buffer.bytes, len(r.buffer.bytes)-1
	var touched byte
	for _, e := range entries {
		at := e.offset()
		touched += bytes[at] + bytes[min(at+cacheLine, last)] + bytes[min(at+2*cacheLine-1, last)]
	}
	r.touched = touched
}
