package push

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/pushwire"
)

// encoder makes payloads into the bodies of batches, which are valid until the next.
type encoder struct {
	codec   format.Codec
	segment bytes.Buffer
	// writer is made when it is first needed, and again before its index grows large.
	writer *format.OpaqueWriter
}

func (e *encoder) encode(partition int, payload []byte) (h pushwire.Header, body []byte, err error) {
	h = pushwire.Header{Partition: uint32(partition), RawLength: uint32(len(payload))}
	if e.codec == format.None { // This spares a copy.
		h.BodySum = crc32.ChecksumIEEE(payload)
		return h, payload, nil
	}
	const longestIndex, trailerSize = 1 << 14, 4
	if e.writer == nil || len(e.writer.Index()) == longestIndex {
		if e.writer, err = format.NewOpaqueWriter(&e.segment, e.codec); err != nil {
			return h, nil, err
		}
	}
	e.segment.Reset()
	_, _ = e.writer.Write(payload) // An error stays in the writer.
	if err := e.writer.EndSegment(); err != nil {
		return h, nil, err
	}
	body = e.segment.Next(e.segment.Len() - trailerSize)
	h.BodySum = binary.BigEndian.Uint32(e.segment.Bytes())
	return h, body, nil
}
