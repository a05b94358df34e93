package producer

import (
	"io"

	"github.com/shuffle/shuffle/format"
)

// segmentWriter is what format's writers have in common.
type segmentWriter interface {
	Append(key, value []byte) error
	EndSegment() error
	UseTezHeader()
	Index() format.Index
}

// opaqueSegments joins the values that it is given into opaque payloads.
type opaqueSegments struct{ *format.OpaqueWriter }

func (s opaqueSegments) Append(_, value []byte) error {
	_, err := s.Write(value)
	return err
}

func newSegmentWriter(dst io.Writer, codec format.Codec, opaque bool) (segmentWriter, error) {
	if opaque {
		w, err := format.NewOpaqueWriter(dst, codec)
		return opaqueSegments{w}, err
	}
	return format.NewRecordWriter(dst, codec)
}

// dataSink is the [sink] that writes the data file, in which empty partitions have segments too.
type dataSink struct {
	segmentWriter
	partitions int
}

func (s dataSink) startPartition(partition int) error {
	for len(s.Index()) < partition {
		if err := s.EndSegment(); err != nil {
			return err
		}
	}
	return nil
}

func (s dataSink) finish() error { return s.startPartition(s.partitions) }
