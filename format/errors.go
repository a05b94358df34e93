package format

import (
	"errors"
	"fmt"
	"strings"
)

// The classes of error that reading can give, for [errors.Is]. Any other error
// comes unchanged from the file or stream underneath.
var (
	// ErrCorrupt means that the bytes are not the ones that were written.
	ErrCorrupt = errors.New("corrupt data")
	// ErrWrongCodec means that a segment is intact, but was written with another codec.
	ErrWrongCodec = errors.New("wrong codec")
	// ErrWrongKey means that an encrypted segment decrypts to noise: the spill
	// key is wrong or absent. Damage at either end of the segment can look the same.
	ErrWrongKey = errors.New("wrong spill key")
	// ErrTooLarge means that a record or a codec needs more memory than is allowed.
	ErrTooLarge = errors.New("too large for the memory limit")
	// ErrUnsorted means that a merge met keys out of order: the output is not
	// sorted, or was sorted in another order.
	ErrUnsorted = errors.New("keys out of order")
)

// Error says what is wrong with stored bytes, and where they are.
type Error struct {
	// Err is ErrCorrupt, ErrWrongCodec, ErrWrongKey or ErrTooLarge.
	Err error
	// File is a path or a map id. It is empty if the reader was given neither.
	File string
	// Partition is -1 if the fault is not in one partition.
	Partition int
	// Offset is where in File the segment or index entry at fault starts, or -1
	// if that is not known, as for a segment read from the network.
	Offset int64
	// Detail says what was found.
	Detail string
	// Need is the bytes of memory that would have been enough, with ErrTooLarge.
	Need int64
}

// Error returns the place, the class and the detail on one line.
func (e *Error) Error() string {
	var place []string
	if e.File != "" {
		place = append(place, e.File)
	}
	if e.Partition >= 0 {
		place = append(place, fmt.Sprint("partition ", e.Partition))
	}
	if e.Offset >= 0 {
		place = append(place, fmt.Sprint("offset ", e.Offset))
	}
	if len(place) == 0 {
		return fmt.Sprintf("%v: %s", e.Err, e.Detail)
	}
	return fmt.Sprintf("%s: %v: %s", strings.Join(place, ", "), e.Err, e.Detail)
}

// Unwrap returns the class of the error.
func (e *Error) Unwrap() error { return e.Err }

// newError returns an error that has no place yet.
func newError(class error, detail string, args ...any) *Error {
	return &Error{Err: class, Partition: -1, Offset: -1, Detail: fmt.Sprintf(detail, args...)}
}

func corruptf(detail string, args ...any) *Error {
	return newError(ErrCorrupt, detail, args...)
}

func tooLarge(what string, need, limit int64) *Error {
	err := newError(ErrTooLarge, "%s needs %d bytes, and %d are allowed", what, need, limit)
	err.Need = need
	return err
}

// at gives the error its place.
func (e *Error) at(file string, partition int, offset int64) *Error {
	e.File, e.Partition, e.Offset = file, partition, offset
	return e
}
