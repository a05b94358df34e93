package sortbuf

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/shuffle/shuffle/format"
)

// A sorter orders a buffer's entries by partition, then key, then arrival.
//
// Keys that compare as bytes are sorted by radix, a window of seven bytes at a
// time, so keys with a long shared start, such as URLs, stay fast. Other keys are
// sorted by radix on their order's prefix, and by comparison where that ties.
type sorter struct {
	buffer   *Buffer
	order    format.Order
	unsorted bool
	// content returns the bytes that a key is compared by. It is nil if the order
	// is not one of bytes.
	content func(key []byte) []byte
}

const (
	windowSize = 7
	// maxRadixDepth bounds the recursion. Keys that agree this far are compared.
	maxRadixDepth = 32 * windowSize
)

func newSorter(b *Buffer, order format.Order, unsorted bool) sorter {
	s := sorter{buffer: b, order: order, unsorted: unsorted}
	switch order.String() {
	case format.RawOrder.String():
		s.content = func(key []byte) []byte { return key }
	case format.TextOrder.String():
		s.content = textContent
	case format.BytesOrder.String():
		s.content = func(key []byte) []byte { return key[min(len(key), 4):] }
	}
	return s
}

func textContent(key []byte) []byte {
	if _, size := format.VLong(key); size > 0 {
		return key[size:]
	}
	return nil
}

// window packs the first seven bytes of content above a count of its bytes that
// stops at eight. Windows are in the order of their contents, and two that are
// equal with a count below eight come from equal contents.
func window(content []byte) uint64 {
	if len(content) > windowSize {
		return binary.BigEndian.Uint64(content)&^0xff | (windowSize + 1)
	}
	packed := uint64(len(content))
	for i, b := range content {
		packed |= uint64(b) << (56 - 8*i)
	}
	return packed
}

func isLastWindow(packed uint64) bool { return packed&0xff <= windowSize }

// prefix returns the prefix word for a key's entry.
func (s *sorter) prefix(key []byte) uint64 {
	if s.content != nil {
		return window(s.content(key))
	}
	return s.order.Prefix(key)
}

// sort returns the buffer's records in order.
func (s *sorter) sort() *Run {
	entries := s.buffer.entries()
	if s.unsorted {
		sortByPlace(entries)
		return newRun(s.buffer)
	}
	radixSort(entries, placeWord, offsetBits)
	for len(entries) > 0 {
		n := countTied(entries, placeWord, offsetBits)
		s.sortByPrefix(entries[:n], 0)
		entries = entries[n:]
	}
	return newRun(s.buffer)
}

// sortByPrefix sorts entries of one partition, whose keys agree for depth bytes.
func (s *sorter) sortByPrefix(entries []entry, depth int) {
	radixSort(entries, prefixWord, 0)
	for len(entries) > 0 {
		n := countTied(entries, prefixWord, 0)
		if n > 1 {
			s.breakTie(entries[:n], depth)
		}
		entries = entries[n:]
	}
}

func (s *sorter) breakTie(tied []entry, depth int) {
	switch {
	case s.content != nil && isLastWindow(tied[0][prefixWord]):
		sortByPlace(tied)
	case s.content != nil && depth < maxRadixDepth:
		depth += windowSize
		for i, e := range tied {
			tied[i][prefixWord] = window(s.content(s.buffer.record(e).Key)[depth:])
		}
		s.sortByPrefix(tied, depth)
	default:
		// Tied keys are often equal, and then the second sort has only to check.
		sortByPlace(tied)
		slices.SortFunc(tied, s.compare)
	}
}

func (s *sorter) compare(a, b entry) int {
	if step := s.order.Compare(s.buffer.record(a).Key, s.buffer.record(b).Key); step != 0 {
		return step
	}
	return cmp.Compare(a.offset(), b.offset())
}

// sortByPlace orders entries by partition, then arrival.
func sortByPlace(entries []entry) { radixSort(entries, placeWord, 0) }

// countTied returns how many entries at the front agree with the first in one word.
func countTied(entries []entry, word, ignoredBits int) int {
	n := 1
	for n < len(entries) && (entries[n][word]^entries[0][word])>>ignoredBits == 0 {
		n++
	}
	return n
}
