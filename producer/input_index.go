package producer

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"iter"
	"slices"
)

// An input index says which input records produced output. It has a chunk for
// each checkpoint, in whichever form is smaller:
//
//	index   = "INPUT01\n", 32-byte fingerprint, { chunk }, uint32 crc
//	chunk   = length of input, 2 × size of list + form, list
//	form 0  = { distance to the start of a record with output }
//	form 1  = { length to read, length to skip }, and the rest is read
//
// The CRC-32 is big-endian, and other numbers are uvarints. The first chunk starts
// at position 0. Each distance counts from the last, or from the chunk's start.
const (
	indexMagic  = "INPUT01\n"
	formOffsets = 0
	formSkips   = 1

	// maxNoteSize bounds an index. One that is full describes the start of the input.
	maxNoteSize   = 1 << 20
	maxChunksSize = maxNoteSize - magicSize - len(fingerprint{}) - crc32.Size
)

// An inputIndex describes the input before end.
type inputIndex struct {
	chunks []byte
	end    int64
}

func (x inputIndex) encode(f fingerprint) []byte {
	data := slices.Concat([]byte(indexMagic), f[:], x.chunks)
	return binary.BigEndian.AppendUint32(data, crc32.ChecksumIEEE(data))
}

var errDamagedIndex = errors.New("it is damaged")

func decodeIndex(data []byte, f fingerprint) (inputIndex, error) {
	rest, err := cutHeader(data, indexMagic, f)
	if err != nil {
		return inputIndex{}, err
	}
	summed := len(data) - crc32.Size
	if len(rest) < crc32.Size || binary.BigEndian.Uint32(data[summed:]) != crc32.ChecksumIEEE(data[:summed]) {
		return inputIndex{}, errDamagedIndex
	}
	chunks := rest[:len(rest)-crc32.Size]
	end, ok := walkChunks(chunks, func(span) bool { return true })
	if !ok {
		return inputIndex{}, errDamagedIndex
	}
	return inputIndex{chunks, end}, nil
}

// spans yields the input that produced output, with neighbours joined.
func (x inputIndex) spans() iter.Seq[span] {
	return func(yield func(span) bool) {
		var held span
		_, whole := walkChunks(x.chunks, func(next span) bool {
			if next.from == held.to {
				held.to = next.to
				return true
			}
			before := held
			held = next
			return before.from == before.to || yield(before)
		})
		if whole && held.from < held.to {
			yield(held)
		}
	}
}

// uvarints reads numbers from a list until one is malformed or too large.
type uvarints struct {
	rest []byte
	bad  bool
}

func (u *uvarints) more() bool { return len(u.rest) > 0 && !u.bad }

func (u *uvarints) next(most int64) int64 {
	number, size := binary.Uvarint(u.rest)
	if size <= 0 || most < 0 || number > uint64(most) {
		u.bad = true
		return 0
	}
	u.rest = u.rest[size:]
	return int64(number)
}

// walkChunks visits spans in order, some of them empty. It returns the end of
// the input that is described, or false if the chunks are malformed or visit stops.
func walkChunks(chunks []byte, visit func(span) bool) (end int64, ok bool) {
	for u := (uvarints{rest: chunks}); u.more(); {
		chunk := span{end, end + u.next(endOfInput-1-end)}
		tag := int(u.next(2 * maxNoteSize))
		walk, size := walkOffsets, tag/2
		if tag%2 == formSkips {
			walk = walkSkips
		}
		if u.bad || size > len(u.rest) || !walk(uvarints{rest: u.rest[:size]}, chunk, visit) {
			return 0, false
		}
		u.rest, end = u.rest[size:], chunk.to
	}
	return end, true
}

func walkOffsets(list uvarints, chunk span, visit func(span) bool) bool {
	for at, earliest := chunk.from, chunk.from; list.more(); earliest = at + 1 {
		if at += list.next(chunk.to - 1 - at); list.bad || at < earliest || !visit(span{at, at + 1}) {
			return false
		}
	}
	return true
}

func walkSkips(list uvarints, chunk span, visit func(span) bool) bool {
	at := chunk.from
	for list.more() {
		read := span{at, at + list.next(chunk.to-at)}
		if at = read.to + list.next(chunk.to-read.to); list.bad || !visit(read) {
			return false
		}
	}
	return visit(span{at, chunk.to})
}

// An indexBuilder makes an index as the input is read. A nil one makes nothing.
type indexBuilder struct {
	// sealed only ever grows, so another goroutine can read a copy of it.
	sealed inputIndex
	full   bool

	// The open chunk is kept in both forms.
	offsets, skips []byte
	lastStart      int64
	// run is the latest records with output that have none without between them.
	run span
}

// add notes that the record from start to end produced output.
func (b *indexBuilder) add(start, end int64) {
	if b == nil || b.full {
		return
	}
	b.skipTo(start)
	b.run.to = end
	b.offsets = appendUnlessFull(b.offsets, start-b.lastStart)
	b.lastStart = start
}

func (b *indexBuilder) skipTo(position int64) {
	if position > b.run.to {
		b.skips = appendUnlessFull(appendUnlessFull(b.skips, b.run.to-b.run.from), position-b.run.to)
		b.run = span{position, position}
	}
}

// appendUnlessFull stops once the list is too long for seal ever to use it.
func appendUnlessFull(list []byte, number int64) []byte {
	if len(list) > maxChunksSize {
		return list
	}
	return binary.AppendUvarint(list, uint64(number))
}

// seal ends the open chunk at position and returns it, or nothing if the index is full.
func (b *indexBuilder) seal(position int64) (chunk []byte) {
	if b == nil || b.full {
		return nil
	}
	b.skipTo(position)
	list, form := b.offsets, formOffsets
	if len(b.skips) < len(list) {
		list, form = b.skips, formSkips
	}
	chunk = binary.AppendUvarint(nil, uint64(position-b.sealed.end))
	chunk = append(binary.AppendUvarint(chunk, uint64(2*len(list)+form)), list...)
	if len(b.sealed.chunks)+len(chunk) > maxChunksSize {
		chunk = nil
	}
	b.restore(position, chunk)
	return chunk
}

// restore adds what seal returned for the same position.
func (b *indexBuilder) restore(position int64, chunk []byte) {
	if b == nil || b.full {
		return
	}
	if b.full = len(chunk) == 0; !b.full {
		b.sealed = inputIndex{append(b.sealed.chunks, chunk...), position}
		b.offsets, b.skips, b.lastStart, b.run = b.offsets[:0], b.skips[:0], position, span{position, position}
	}
}
