package replica

import (
	"context"
	"errors"
	"io"
	"os"
	"sync"
	"time"

	"golang.org/x/time/rate"

	"github.com/shuffle/shuffle/shuffled/internal/peers"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// chunkSize is how much is sent between two looks at the rate limit.
const chunkSize = 1 << 20

// file is an open file whose calls are given up on if its disk is isolated.
type file struct {
	disk *store.Disk
	*os.File
}

func openFile(path store.Path) (file, error) {
	opened, err := await(path.Disk, path.Open)
	return file{path.Disk, opened}, err
}

// await is [store.Disk.Await] for a call with a result.
func await[T any](disk *store.Disk, call func() (T, error)) (result T, err error) {
	results := make(chan T, 1)
	err = disk.Await(func() error {
		result, err := call()
		results <- result
		return err
	})
	select {
	case result = <-results:
	default:
	}
	return result, err
}

func (f file) ReadAt(p []byte, offset int64) (int, error) {
	return await(f.disk, func() (int, error) { return f.File.ReadAt(p, offset) })
}

func (f file) Write(p []byte) (int, error) {
	return await(f.disk, func() (int, error) { return f.File.Write(p) })
}

// content is an output's bytes, the data and then the index, as the starts of open files.
type content []piece

type piece struct {
	file
	size int64
}

func (e *entry) open() (content, error) {
	data, err := openFile(e.data)
	if err != nil {
		return nil, err
	}
	if !e.original {
		return content{{data, e.manifest.Size()}}, nil
	}
	index, err := openFile(e.index)
	if err != nil {
		data.Close()
		return nil, err
	}
	return content{{data, e.manifest.Data.Size}, {index, e.manifest.Index.Size}}, nil
}

func (c content) close() {
	for _, p := range c {
		p.Close()
	}
}

func (c content) reader() io.Reader {
	readers := make([]io.Reader, len(c))
	for i, p := range c {
		readers[i] = io.NewSectionReader(p.file, 0, p.size)
	}
	return io.MultiReader(readers...)
}

// send writes the content to a peer, by sendfile if the link is not encrypted. It calls before ahead of each chunk.
func (c content) send(conn *peers.Conn, before func(size int64) error) error {
	socket := conn.Conn
	for _, p := range c {
		for left := p.size; left > 0; left -= chunkSize {
			size := min(left, chunkSize)
			if err := errors.Join(before(size), conn.Extend()); err != nil {
				return err
			}
			if _, err := await(p.disk, func() (int64, error) { return io.CopyN(socket, p.File, size) }); err != nil {
				return err
			}
		}
	}
	return nil
}

// linkReader reads raw bytes from a peer for as long as they keep coming.
type linkReader struct{ *peers.Conn }

func (l linkReader) Read(p []byte) (int, error) {
	if err := l.Extend(); err != nil {
		return 0, err
	}
	return l.Conn.Read(p)
}

// pacer holds background traffic to a rate, and to a part of that while fetches are being served.
type pacer struct {
	limiter *rate.Limiter
	served  func() int64

	mu      sync.Mutex
	seen    int64
	changed time.Time
}

const (
	// yieldFactor divides the rate for yieldFor after the last fetch was seen.
	yieldFactor = 4
	yieldFor    = 100 * time.Millisecond
)

func newPacer(bytesPerSecond int64, served func() int64) *pacer {
	return &pacer{limiter: rate.NewLimiter(rate.Limit(bytesPerSecond), yieldFactor*chunkSize), served: served}
}

// wait returns when size bytes, at most a chunk, may move.
func (p *pacer) wait(ctx context.Context, size int64) error {
	p.mu.Lock()
	if served := p.served(); served != p.seen {
		p.seen, p.changed = served, time.Now()
	}
	if time.Since(p.changed) < yieldFor {
		size *= yieldFactor
	}
	p.mu.Unlock()
	return p.limiter.WaitN(ctx, int(size))
}

// writerFunc is a sink that only takes note of the bytes.
type writerFunc func(size int64) error

func (f writerFunc) Write(p []byte) (int, error) { return len(p), f(int64(len(p))) }
