package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/shuffle/shuffle/format"
)

// The classes of failure that are neither damage ([format.ErrCorrupt]) nor a failed read.
var (
	ErrMissing     = errors.New("not found in the local directories")
	ErrNoPartition = errors.New("no such partition")
	ErrWrongOwner  = errors.New("wrong owner")
)

// Path names a file.
type Path struct {
	// Disk holds the file. If it is nil, every disk is searched.
	Disk *Disk
	// Name is relative to the disk's directory, and has no "." or ".." element.
	Name string
}

// Spec says where an output is and how to read it.
type Spec struct {
	Index, Data Path
	// ReadIndex parses the index file, as [format.ReadIndex] does for Hadoop's.
	ReadIndex func(name string, r io.ReaderAt, size int64) (format.Index, error)
	// Owner, unless nil, is the user id that must own both files.
	Owner *uint32
	// App is whose turns on the disk the files' reads take.
	App string
	// Name is the output's among the application's, the same on every daemon. One without a name has no copies.
	Name string
}

// Output is an index and the data file of the same generation. What it says of them never changes.
type Output struct {
	key       string
	hash      uint64      // of key
	evicted   atomic.Bool // from the cache
	index     format.Index
	indexFile pinned
	data      *File
}

// Data returns the data file.
func (o *Output) Data() *File { return o.data }

// End returns the offset at which the index's last partition ends.
func (o *Output) End() int64 {
	if len(o.index) == 0 {
		return 0
	}
	last := o.index[len(o.index)-1]
	return last.Offset + last.StoredLength
}

// IsIndexAlone reports whether the output's spec named the index file as the data file too.
func (o *Output) IsIndexAlone() bool {
	return o.indexFile.id == o.data.id && o.indexFile.name == o.data.name
}

// Changed returns when either file or its attributes last changed, in Unix nanoseconds.
func (o *Output) Changed() int64 { return max(o.data.id.changed, o.indexFile.id.changed) }

// Extents returns the extents of partitions first to last, both included, once
// it is sure that the data file holds them. The caller must not change them.
func (o *Output) Extents(first, last int) ([]format.Extent, error) {
	if first < 0 || last < first || last >= len(o.index) {
		absent := last
		if first < 0 {
			absent = first
		}
		return nil, fmt.Errorf("%w: %d, where the output has %d (%s)", ErrNoPartition, absent, len(o.index), o.data.Name())
	}
	extents, size := o.index[first:last+1], o.data.id.size
	for i, extent := range extents {
		if extent.StoredLength > 0 && (extent.Offset < 0 || extent.StoredLength > size-extent.Offset) {
			o.data.Doubt() // It may have been seen while a copy of it was still arriving.
			return nil, &format.Error{
				Err: format.ErrCorrupt, File: o.data.Name(), Partition: first + i, Offset: extent.Offset,
				Detail: fmt.Sprintf("the segment has %d bytes, but the file ends at %d", extent.StoredLength, size),
			}
		}
	}
	return extents, nil
}

// typicalCost is the cost of an output with a handful of partitions.
const typicalCost = 1024

// cost returns the heap that caching the output takes. For a small index nearly all of it is overhead.
func (o *Output) cost() int64 {
	const cacheEntry = 160 // its share of ristretto's two maps
	size := int(unsafe.Sizeof(*o)+unsafe.Sizeof(*o.data)) + cap(o.index)*int(unsafe.Sizeof(format.Extent{})) +
		len(o.key) + len(o.indexFile.name) + len(o.data.name)
	return int64(cacheEntry + size + size/8) // The allocator rounds up by an eighth at most.
}

// read loads both files, and starts again if the pair is swapped meanwhile.
func (s *Store) read(spec Spec) (*Output, error) {
	const maxTries = 3
	for range maxTries {
		began := s.now()
		output := &Output{data: &File{table: &s.table}}
		output.data.users.Store(closed)
		var err error
		output.indexFile, err = find(s.disks, spec.Index, &spec, func(found pinned, fd int) (err error) {
			name := found.disk.join(found.name)
			file := indexReader{fd: fd, name: name}
			defer unix.Close(fd)
			output.index, err = spec.ReadIndex(name, file, found.id.size)
			return err
		})
		if err != nil {
			return nil, err
		}
		err = s.findData(output.indexFile.disk, &spec, func(found pinned, fd int) error {
			output.data.pinned = found
			s.table.insert(output.data, fd)
			output.data.users.Add(-1)
			return nil
		})
		if err != nil {
			return nil, err
		}
		if output.indexFile.unchanged() {
			output.data.trusted.Store(began + int64(trustFor))
			return output, nil
		}
	}
	return nil, fmt.Errorf("%s: %w each time it was read", spec.Index.Name, ErrReplaced)
}

// indexReader reads a bare descriptor. An [os.File] would cost two more system calls.
type indexReader struct {
	fd   int
	name string
}

func (r indexReader) ReadAt(p []byte, offset int64) (read int, err error) {
	for read < len(p) {
		n, err := unix.Pread(r.fd, p[read:], offset+int64(read))
		switch {
		case err == unix.EINTR:
		case err != nil:
			return read, &fs.PathError{Op: "read", Path: r.name, Err: err}
		case n == 0:
			return read, io.EOF
		default:
			read += n
		}
	}
	return read, nil
}
