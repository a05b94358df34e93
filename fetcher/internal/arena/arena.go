// Package arena hands out parts of one fixed buffer. Fetched segments live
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
	buffer []byte // made on first use
	free   []span // in order of offset, none touching another
	inUse  int
}

type span struct{ offset, size int }

// Block is a part of an arena. The zero value is an empty block.
type Block struct {
	// Bytes holds whatever its last user left there.
	Bytes  []byte
	offset int
}

// New returns an arena of size bytes.
func New(size int) *Arena {
	return &Arena{size: size, free: []span{{0, size}}}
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
	if a.buffer == nil {
		a.buffer = make([]byte, a.size)
	}
	offset := a.free[i].offset
	if a.free[i] = (span{offset + size, a.free[i].size - size}); a.free[i].size == 0 {
		a.free = slices.Delete(a.free, i, i+1)
	}
	a.inUse += size
	return Block{Bytes: a.buffer[offset : offset+size : offset+size], offset: offset}, true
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
