package push

import (
	"errors"
	"sync"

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

// writeThrough is the size from which a batch is not worth a copy into a buffer.
const writeThrough = 32 << 10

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
	pages    []page
	buffered int
	// tail is what is left of the last page.
	tail []byte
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
	if len(batch) < writeThrough {
		batch = l.buffer(batch)
	}
	if len(batch) > 0 {
		err = l.flush(batch)
	}
	size = l.written + int64(l.buffered)
	if err == nil && size/2 >= l.splitSize {
		err = l.commit()
	}
	return size, err
}

// buffer takes as much of a batch as it gets pages for, and returns the rest.
func (l *location) buffer(batch []byte) (rest []byte) {
	for len(batch) > 0 {
		if len(l.tail) == 0 {
			if l.tail = l.pool.get(len(l.pages)); l.tail == nil {
				break
			}
			l.pages = append(l.pages, l.tail)
		}
		n := copy(l.tail, batch)
		l.buffered, l.tail, batch = l.buffered+n, l.tail[n:], batch[n:]
	}
	return batch
}

// flush writes the buffer, and then a batch or the rest of one. If that fails, acknowledged batches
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
	l.pages, l.buffered, l.tail = l.pages[:0], 0, nil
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
