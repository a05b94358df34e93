package producer

import (
	"context"
	"fmt"
	"iter"
)

// OpaqueWriter writes one map output whose partitions hold bytes in the caller's
// own encoding. It ends, and fails, as a [Writer] does.
type OpaqueWriter struct {
	// pieces holds the bytes as the values of unsorted records.
	pieces *Writer
}

// NewOpaque starts an opaque map output. It returns [ErrExists] if the map id is
// taken. The configuration's Order and Unsorted do not apply.
func NewOpaque(config Config) (*OpaqueWriter, error) {
	if config.Combiner != nil {
		return nil, fmt.Errorf("%w: a combiner needs records, which an opaque output does not have", ErrConfig)
	}
	config.Unsorted = true
	pieces, err := New(config)
	if err != nil {
		return nil, err
	}
	pieces.opaque = true
	return &OpaqueWriter{pieces}, nil
}

// Append adds a copy of data to the end of a partition's payload. Partitions may
// be appended to in any order, and data may have any size.
func (w *OpaqueWriter) Append(partition int, data []byte) error {
	// Small pieces keep a merge within the memory limit.
	pieceSize := readWindow(w.pieces.config.Memory) / 2
	for {
		n := min(len(data), pieceSize)
		if err := w.pieces.Append(partition, nil, data[:n]); err != nil || n == len(data) {
			return err
		}
		data = data[n:]
	}
}

// Resume yields the parts of the input that are left to read, as [Writer.Resume] does.
func (w *OpaqueWriter) Resume(ctx context.Context, task Task) iter.Seq2[int64, int64] {
	return w.pieces.Resume(ctx, task)
}

// Advance ends an input record, as [Writer.Advance] does.
func (w *OpaqueWriter) Advance(next int64) error { return w.pieces.Advance(next) }

// Commit makes the output fetchable, as [Writer.Commit] does.
func (w *OpaqueWriter) Commit(ctx context.Context) (Result, error) { return w.pieces.Commit(ctx) }

// Abort removes all that the writer has written, as [Writer.Abort] does.
func (w *OpaqueWriter) Abort() error { return w.pieces.Abort() }
