package send

import (
	"math"
	"sync"
	"sync/atomic"
)

// Each write can wake the reader, so the larger the buffer, the cheaper a byte.
// A connection holds one only from its first write to its next flush, but one
// with a slow reader holds it for long. So there are only so many of the larger
// sizes, 32 MiB in all, and after those a connection makes do and uses sendfile sooner.
const (
	largeBuffer, maxLargeBuffers   = 1 << 20, 16
	mediumBuffer, maxMediumBuffers = 256 << 10, 64
	smallBuffer                    = 16 << 10
)

// buffers lends the largest buffer that is left.
type buffers [3]bufferClass

type bufferClass struct {
	size  int
	limit int32
	lent  atomic.Int32
	free  sync.Pool // of *buffer
}

// buffer is memory on loan.
type buffer struct {
	bytes []byte // of length zero
	class *bufferClass
}

func newBuffers() *buffers {
	return &buffers{
		{size: largeBuffer, limit: maxLargeBuffers},
		{size: mediumBuffer, limit: maxMediumBuffers},
		{size: smallBuffer, limit: math.MaxInt32},
	}
}

// take returns an empty buffer, which the caller must release.
func (b *buffers) take() *buffer {
	for i := 0; ; i++ {
		class := &b[i]
		if class.lent.Add(1) > class.limit {
			class.lent.Add(-1)
			continue
		}
		if reused, ok := class.free.Get().(*buffer); ok {
			return reused
		}
		return &buffer{bytes: make([]byte, 0, class.size), class: class}
	}
}

func (b *buffer) release() {
	class := b.class
	class.free.Put(b)
	class.lent.Add(-1)
}
