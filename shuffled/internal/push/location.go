package push

import (
	"errors"
	"sync"
	"sync/atomic"

	"github.com/shuffle/shuffle/internal/pushwire"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// A location's file is <application>/shuffled-push/<shuffle>/<id>, with a dot
// before the id until it is committed. It holds fileHeader, and then batches.
const (
	filesDir = "shuffled-push"
	// fileHeader ends with the version of the layout.
	fileHeader = "SHFPUSH\x01"
)

const (
	pageSize = 4 << 10
	// A batch of writeThrough bytes is not worth a copy, and a buffer of flushAt is not worth growing.
	writeThrough, flushAt = 32 << 10, 256 << 10
)

type page [pageSize]byte

// pagePool bounds the memory of all locations' buffers. Nobody waits for a page:
// a location that gets none writes what it has, and so holds up only its own pusher.
type pagePool struct {
	left atomic.Int64
	free sync.Pool
}

func (p *pagePool) reserve(n int) bool {
	if p.left.Add(int64(-n)) < 0 {
		p.left.Add(int64(n))
		return false
	}
	return true
}

func (p *pagePool) get() *page {
	if got, ok := p.free.Get().(*page); ok {
		return got
	}
	return new(page)
}

func (p *pagePool) put(pages []*page) {
	for _, used := range pages {
		p.free.Put(used)
	}
	p.left.Add(int64(len(pages)))
}

var errClosed = errors.New("the location is committed or was never reserved, perhaps because the daemon has restarted")

// location is a file that is being pushed to. One lock covers the check that it
// is open, the write, and the commit. So a batch is in the file or is refused.
type location struct {
	shuffle   *shuffle
	id        pushwire.LocationID
	path      store.Path
	splitSize int64
	pool      *pagePool

	mu sync.Mutex
	// written is the size of the file, and buffered how much of pages follows it.
	written  int64
	pages    []*page
	buffered int
	// grown says that a batch has come since the last look.
	grown, closed bool
}

// append returns the location's size with the batch. After any error the location is closed.
func (l *location) append(batch []byte) (size int64, err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return 0, errClosed
	}
	l.grown = true
	needed := (l.buffered+len(batch)+pageSize-1)/pageSize - len(l.pages)
	if len(batch) >= writeThrough || l.buffered >= flushAt || needed > 0 && !l.pool.reserve(needed) {
		err = l.flush(batch)
	} else {
		l.buffer(batch)
	}
	size = l.written + int64(l.buffered)
	if err == nil && size/2 >= l.splitSize {
		err = l.commit()
	}
	return size, err
}

func (l *location) buffer(batch []byte) {
	for len(batch) > 0 {
		if l.buffered == len(l.pages)*pageSize {
			l.pages = append(l.pages, l.pool.get())
		}
		n := copy(l.pages[l.buffered/pageSize][l.buffered%pageSize:], batch)
		l.buffered, batch = l.buffered+n, batch[n:]
	}
}

// flush writes the buffer, and then a batch. If that fails, acknowledged batches
// are gone, so the file goes too and this copy can never commit.
func (l *location) flush(batch []byte) (err error) {
	size := l.buffered + len(batch)
	if size == 0 {
		return nil
	}
	pieces := make([][]byte, 0, len(l.pages)+2)
	if l.written == 0 {
		pieces, size = append(pieces, []byte(fileHeader)), size+len(fileHeader)
		err = l.path.CreateEmpty()
	}
	for i, p := range l.pages {
		pieces = append(pieces, p[:min(pageSize, l.buffered-i*pageSize)])
	}
	if err == nil {
		err = l.path.Append(l.shuffle.tenant.id, append(pieces, batch))
	}
	l.written += int64(size)
	if l.release(); err != nil {
		l.discard()
	}
	return err
}

func (l *location) release() {
	l.pool.put(l.pages)
	clear(l.pages)
	l.pages, l.buffered = l.pages[:0], 0
}

func (l *location) flushIfIdle() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.grown {
		l.grown = false
		return nil
	}
	return l.flush(nil)
}

// seal commits the location, unless it is closed. One with no batch leaves no file.
func (l *location) seal() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return nil
	}
	return l.commit()
}

func (l *location) commit() error {
	if err := l.flush(nil); err != nil {
		return err
	}
	if l.written > 0 {
		if err := l.path.Publish(l.id.String(), l.written); err != nil {
			l.discard()
			return err
		}
	}
	l.close()
	return nil
}

// abandon closes the location for a caller that is about to delete its directory.
func (l *location) abandon() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.closed {
		l.release()
		l.close()
	}
}

func (l *location) discard() {
	_ = l.path.Unlink() // If this fails too, it goes with its shuffle.
	l.close()
}

// close comes last, so that whoever finds the location gone also finds its file committed.
func (l *location) close() {
	l.closed = true
	l.shuffle.forget(l.id)
}
