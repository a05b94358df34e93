// Package runfile keeps a fetcher's payloads in temporary files.
//
// A file is a series of frames, each checked before its bytes are used, so a
// bad local disk cannot slip in a wrong record either:
//
//	frame = uint32 body size (top bit set if S2-compressed), uint32 CRC-32C, body
//
// Whatever codec the job uses, reading a file takes no more than a frame of
// memory. No file outlives its fetcher, so the layout needs no version.
package runfile

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"sync"
	"sync/atomic"

	"github.com/klauspost/compress/s2"
)

const (
	headerSize     = 8
	compressedFlag = 1 << 31
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// ErrDamaged means that a file does not hold what was written to it.
var ErrDamaged = errors.New("temporary file damaged")

// Dir is a private directory of files, made when the first is. Its methods are
// safe for concurrent use.
type Dir struct {
	// Parent is where to make the directory. Empty means os.TempDir.
	Parent string
	// FrameSize is the most payload in one frame.
	FrameSize int
	// Compress trades CPU for disk.
	Compress bool
	// Wrap, if set, stands between a Writer and its file, to inject faults.
	Wrap func(io.Writer) io.Writer

	mu    sync.Mutex
	path  string
	files int
	bytes atomic.Int64
}

// BufferSize returns the size of the scratch buffer that readers need, for a
// frame size. A Writer takes twice that.
func BufferSize(frameSize int) int { return s2.MaxEncodedLen(frameSize) + headerSize }

// Bytes returns the size of the files that exist now.
func (d *Dir) Bytes() int64 { return d.bytes.Load() }

// Remove deletes the directory and all in it.
func (d *Dir) Remove() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.bytes.Store(0)
	return os.RemoveAll(d.path)
}

func (d *Dir) newPath() (_ string, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.path == "" {
		if d.path, err = os.MkdirTemp(d.Parent, "shuffle-fetch-"); err != nil {
			return "", err
		}
	}
	d.files++
	return filepath.Join(d.path, strconv.Itoa(d.files)), nil
}

// File is a finished file. It holds no descriptor.
type File struct {
	dir            *Dir
	path           string
	stored, length int64
}

// Length returns the size of the payload.
func (f *File) Length() int64 { return f.length }

// Remove deletes the file. Should that fail, Dir.Remove tries again and reports it.
func (f *File) Remove() {
	if os.Remove(f.path) == nil {
		f.dir.bytes.Add(-f.stored)
	}
}

// Writer writes one file after another, with the same buffers. After an error,
// each call returns that error until the next Create.
type Writer struct {
	ctx        context.Context
	file       *File
	descriptor *os.File
	dst        io.Writer
	frames     uint32
	// plain is a frame being filled, after room for its header.
	plain, compressed []byte
	err               error
}

// Create starts a file in dir. Writing to it fails once ctx ends.
func (w *Writer) Create(ctx context.Context, dir *Dir) error {
	path, err := dir.newPath()
	if err != nil {
		return err
	}
	descriptor, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	w.ctx, w.file, w.descriptor, w.dst, w.frames, w.err = ctx, &File{dir: dir, path: path}, descriptor, descriptor, 0, nil
	if dir.Wrap != nil {
		w.dst = dir.Wrap(descriptor)
	}
	if cap(w.plain) != headerSize+dir.FrameSize {
		w.plain, w.compressed = make([]byte, headerSize+dir.FrameSize), nil
	}
	if dir.Compress && w.compressed == nil {
		w.compressed = make([]byte, BufferSize(dir.FrameSize))
	}
	w.plain = w.plain[:headerSize]
	return nil
}

func (w *Writer) Write(p []byte) (int, error) {
	rest := p
	for len(rest) > 0 && w.err == nil {
		n := min(len(rest), cap(w.plain)-len(w.plain))
		w.plain, rest = append(w.plain, rest[:n]...), rest[n:]
		if len(w.plain) == cap(w.plain) {
			w.flush()
		}
	}
	return len(p) - len(rest), w.err
}

// Err returns the error that writing has met, if any.
func (w *Writer) Err() error { return w.err }

func (w *Writer) flush() {
	frame, body, flag := w.plain, w.plain[headerSize:], uint32(0)
	w.plain = w.plain[:headerSize]
	if w.err = context.Cause(w.ctx); w.err != nil {
		return
	}
	w.file.length += int64(len(body))
	if w.file.dir.Compress {
		if size := len(s2.Encode(w.compressed[headerSize:], body)); size < len(body) {
			frame, flag = w.compressed[:headerSize+size], compressedFlag
		}
	}
	sizeField := uint32(len(frame)-headerSize) | flag
	binary.BigEndian.PutUint32(frame, sizeField)
	binary.BigEndian.PutUint32(frame[4:], checksum(w.frames, sizeField, frame[headerSize:]))
	w.frames++
	w.file.stored += int64(len(frame))
	w.file.dir.bytes.Add(int64(len(frame)))
	_, w.err = w.dst.Write(frame)
}

// checksum covers a frame's place and size too.
func checksum(number, sizeField uint32, body []byte) uint32 {
	return crc32.Update(number^sizeField, castagnoli, body)
}

// Finish closes the file and returns it. On an error it removes the file.
func (w *Writer) Finish() (*File, error) {
	if w.err == nil && len(w.plain) > headerSize {
		w.flush()
	}
	if err := w.descriptor.Close(); w.err == nil {
		w.err = err
	}
	if w.err != nil {
		w.file.Remove()
		return nil, w.err
	}
	return w.file, nil
}

// Abort closes and removes the file.
func (w *Writer) Abort() {
	_ = w.descriptor.Close()
	w.file.Remove()
}

// Reader reads a file, a frame at a time.
type Reader struct {
	ctx        context.Context
	file       *File
	descriptor *os.File
	scratch    []byte
	offset     int64 // of the next frame
	frames     uint32
	header     [headerSize]byte // of the next frame, once offset is past 0
}

// Open returns a reader that fails once ctx ends. Scratch must have BufferSize
// bytes. It is used only during a Read, so one goroutine's readers can share it.
func (f *File) Open(ctx context.Context, scratch []byte) (*Reader, error) {
	descriptor, err := os.Open(f.path)
	if err != nil {
		return nil, err
	}
	return &Reader{ctx: ctx, file: f, descriptor: descriptor, scratch: scratch}, nil
}

// Close closes the descriptor.
func (r *Reader) Close() error { return r.descriptor.Close() }

// Read reads one whole frame, so p must have room for the directory's FrameSize.
func (r *Reader) Read(p []byte) (int, error) {
	switch {
	case r.offset == r.file.stored:
		return 0, io.EOF
	case r.ctx.Err() != nil:
		if cause := context.Cause(r.ctx); cause != io.EOF {
			return 0, cause
		}
		return 0, r.ctx.Err() // That cause would pass for the end of the file.
	case len(p) < r.file.dir.FrameSize:
		return 0, io.ErrShortBuffer
	case r.offset == 0:
		if err := r.readAt(r.header[:], 0); err != nil {
			return 0, err
		}
	}
	sizeField := binary.BigEndian.Uint32(r.header[:])
	size, left := int64(sizeField&^compressedFlag), r.file.stored-r.offset-headerSize
	if size > min(left, int64(r.file.dir.FrameSize)) {
		return 0, r.damaged()
	}
	// The next frame's header comes along, which halves the system calls.
	read := r.scratch[:min(left, size+headerSize)]
	if err := r.readAt(read, r.offset+headerSize); err != nil {
		return 0, err
	}
	body := read[:size]
	if checksum(r.frames, sizeField, body) != binary.BigEndian.Uint32(r.header[4:]) {
		return 0, r.damaged()
	}
	copy(r.header[:], read[size:])
	r.offset, r.frames = r.offset+headerSize+size, r.frames+1
	if sizeField&compressedFlag == 0 {
		return copy(p, body), nil
	}
	plain, err := s2.Decode(p, body)
	return len(plain), err
}

func (r *Reader) readAt(p []byte, offset int64) error {
	_, err := r.descriptor.ReadAt(p, offset)
	if err == io.EOF {
		return r.damaged()
	}
	return err
}

func (r *Reader) damaged() error {
	return fmt.Errorf("%w: %s at offset %d", ErrDamaged, r.file.path, r.offset)
}
