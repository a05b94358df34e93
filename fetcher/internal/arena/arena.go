// Package arena hands out parts of a fixed amount of memory. Fetched segments live
// there rather than on the heap, where the garbage collector would let them
// take twice the memory that they need.
package arena

import (
	"cmp"
	"slices"
	"sync"
)

// Arena is a first-fit allocator. It is safe for concurrent use.
type Arena struct {
	size int

	mu     sync.Mutex
	chunks []chunk
	free   []span // in order of offset, none touching another
	inUse  int
}

type span struct{ offset, size int }

// chunk is a buffer that is made on first use. Chunks grow fourfold, so a small
// fetch does not pay for clearing a large arena.
type chunk struct {
	span
	buffer []byte
}

// smallestSplit is the size up to which an arena is one chunk.
const smallestSplit = 1 << 20

// Block is a part of an arena. The zero value is an empty block.
type Block struct {
	// Bytes holds whatever its last user left there.
	Bytes  []byte
	offset int
}

// New returns an arena of size bytes.
func New(size int) *Arena {
	a := &Arena{size: size}
	// A byte of offset is left between chunks, so that their gaps never join.
	for end, offset := size, 0; end > 0; {
		start := end / 4
		if end <= smallestSplit {
			start = 0
		}
		part := span{start + offset, end - start}
		a.chunks, a.free = slices.Insert(a.chunks, 0, chunk{span: part}), slices.Insert(a.free, 0, part)
		end, offset = start, offset-1
	}
	return a
}

// Size returns the arena's size in bytes.
func (a *Arena) Size() int { return a.size }

// InUse returns the bytes that are allocated.
func (a *Arena) InUse() int {
	a.mu.Lock()
	defer a.mu.Unlock()
	return a.inUse
}

// Allocate returns a block of size bytes, or false if no gap is that large.
func (a *Arena) Allocate(size int) (Block, bool) {
	if size == 0 {
		return Block{}, true
	}
	a.mu.Lock()
	defer a.mu.Unlock()
	i := slices.IndexFunc(a.free, func(gap span) bool { return gap.size >= size })
	if i < 0 {
		return Block{}, false
	}
	offset := a.free[i].offset
	c := &a.chunks[slices.IndexFunc(a.chunks, func(c chunk) bool { return offset < c.offset+c.size })]
	if c.buffer == nil {
		c.buffer = make([]byte, c.size)
	}
	if a.free[i] = (span{offset + size, a.free[i].size - size}); a.free[i].size == 0 {
		a.free = slices.Delete(a.free, i, i+1)
	}
	a.inUse += size
	return Block{Bytes: c.buffer[offset-c.offset:][:size:size], offset: offset}, true
}

// Free takes blocks back. It may reorder the slice.
func (a *Arena) Free(blocks ...Block) {
	// In order of offset each block joins the gap before it, so the list stays short.
	slices.SortFunc(blocks, func(a, b Block) int { return cmp.Compare(a.offset, b.offset) })
	a.mu.Lock()
	defer a.mu.Unlock()
	for _, block := range blocks {
		if size := len(block.Bytes); size > 0 {
			a.release(span{block.offset, size})
		}
	}
}

func (a *Arena) release(freed span) {
	a.inUse -= freed.size
	from, _ := slices.BinarySearchFunc(a.free, freed.offset, func(gap span, offset int) int { return cmp.Compare(gap.offset, offset) })
	to := from
	if to < len(a.free) && a.free[to].offset == freed.offset+freed.size {
		freed.size += a.free[to].size
		to++
	}
	if from > 0 && a.free[from-1].offset+a.free[from-1].size == freed.offset {
		from--
		freed = span{a.free[from].offset, a.free[from].size + freed.size}
	}
	a.free = slices.Replace(a.free, from, to, freed)
}
