package producer

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"hash/crc32"
	"math"
)

// An attempt appends its spills to one file, and after them an entry to its log:
//
//	log   = "CHECK01\n", 32-byte fingerprint, { entry }
//	entry = uint32 length, body, uint32 crc
//	body  = int64 position, uint32 count, count × spill, index chunk
//	spill = 16-byte attempt, int64 offset, int64 size, int64 largest block, uint32 last crc
//
// Integers are big-endian, and each CRC-32 runs on from the one before. An
// entry lists the spills since the one before, so every prefix of a log is a
// whole checkpoint. A retry's log starts with the entries that it inherited.
const (
	logMagic        = "CHECK01\n"
	entryLengthSize = 4
)

// A checkpoint says that its spills and those of the checkpoints before it hold
// the output of exactly the input before position.
type checkpoint struct {
	position   int64
	spills     []spill
	indexChunk []byte
}

// An attemptID is random, and names an attempt's log and its file of spills.
type attemptID [16]byte

func (a attemptID) String() string { return hex.EncodeToString(a[:]) }

type storedEntry struct {
	Position int64
	Spills   uint32
}

type storedSpill struct {
	Attempt                    attemptID
	Offset, Size, LargestBlock int64
	Sum                        uint32
}

// A logEncoder gathers the bytes of a log that are yet to be written.
type logEncoder struct {
	pending []byte
	sum     uint32
}

func newLogEncoder(f fingerprint) logEncoder {
	header := append([]byte(logMagic), f[:]...)
	return logEncoder{header, crc32.ChecksumIEEE(header)}
}

func (e *logEncoder) add(c checkpoint) {
	start := len(e.pending)
	b := binary.BigEndian.AppendUint32(e.pending, 0)
	b, _ = binary.Append(b, binary.BigEndian, storedEntry{c.position, uint32(len(c.spills))}) // Fixed sizes cannot fail.
	for _, s := range c.spills {
		b, _ = binary.Append(b, binary.BigEndian, storedSpill{s.attempt, s.offset, s.size, int64(s.largestBlock), s.sum})
	}
	b = append(b, c.indexChunk...)
	binary.BigEndian.PutUint32(b[start:], uint32(len(b)-start-entryLengthSize))
	e.sum = crc32.Update(e.sum, crc32.IEEETable, b[start:])
	e.pending = binary.BigEndian.AppendUint32(b, e.sum)
}

var errTornLog = errors.New("its last entries are torn or damaged")

// decodeLog returns the checkpoints before the first fault, and that fault.
func decodeLog(log []byte, f fingerprint) (checkpoints []checkpoint, err error) {
	rest, err := cutHeader(log, logMagic, f)
	if err != nil {
		return nil, err
	}
	sum := crc32.ChecksumIEEE(log[:len(log)-len(rest)])
	for position := int64(0); len(rest) > 0; {
		const overhead = entryLengthSize + crc32.Size
		if len(rest) < overhead || int64(binary.BigEndian.Uint32(rest)) > int64(len(rest)-overhead) {
			return checkpoints, errTornLog
		}
		end := entryLengthSize + int(binary.BigEndian.Uint32(rest))
		if sum = crc32.Update(sum, crc32.IEEETable, rest[:end]); sum != binary.BigEndian.Uint32(rest[end:]) {
			return checkpoints, errTornLog
		}
		c, ok := decodeCheckpoint(rest[entryLengthSize:end])
		if !ok || c.position <= position {
			return checkpoints, errTornLog
		}
		checkpoints, position, rest = append(checkpoints, c), c.position, rest[end+crc32.Size:]
	}
	return checkpoints, nil
}

func decodeCheckpoint(body []byte) (c checkpoint, ok bool) {
	take := func(into any) bool {
		n, err := binary.Decode(body, binary.BigEndian, into)
		body = body[n:]
		return err == nil
	}
	var entry storedEntry
	if !take(&entry) {
		return c, false
	}
	for range entry.Spills {
		var s storedSpill
		if !take(&s) || s.Offset < 0 || s.LargestBlock < 0 || s.LargestBlock > s.Size || s.Size > math.MaxInt64-s.Offset {
			return c, false
		}
		c.spills = append(c.spills, spill{attempt: s.Attempt, offset: s.Offset, size: s.Size, largestBlock: int(s.LargestBlock), sum: s.Sum})
	}
	c.position, c.indexChunk = entry.Position, body
	return c, true
}
