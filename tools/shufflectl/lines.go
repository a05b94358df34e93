package main

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"regexp"
)

const (
	byteOrderMark = "\xef\xbb\xbf"
	// sniffSize is how much of a file checkIsText wants to see.
	sniffSize = 512
)

// errNotText marks a file that people might take for text, but that is not read as such.
var errNotText = errors.New("not plain text")

// bzip2Magic has the level of compression in its middle.
var bzip2Magic = regexp.MustCompile(`^BZh[1-9]1AY&SY`)

// checkIsText recognises, from their first bytes, the files that would otherwise
// be read as nonsense without complaint.
func checkIsText(head []byte) error {
	const convert, decompress = "save it as UTF-8", "decompress it first"
	for _, kind := range []struct{ magic, name, fix string }{
		{"\xff\xfe\x00\x00", "UTF-32", convert},
		{"\x00\x00\xfe\xff", "UTF-32", convert},
		{"\xff\xfe", "UTF-16", convert},
		{"\xfe\xff", "UTF-16", convert},
		{"\x1f\x8b\x08", "gzip", decompress},
		{"\x28\xb5\x2f\xfd", "zstd", decompress},
		{"\xfd7zXZ\x00", "xz", decompress},
		{"\x04\x22\x4d\x18", "lz4", decompress},
		{"PK\x03\x04", "a zip archive or a spreadsheet", "extract or export the text"},
	} {
		if bytes.HasPrefix(head, []byte(kind.magic)) {
			return fmt.Errorf("it is %s, %w: %s", kind.name, errNotText, kind.fix)
		}
	}
	if bzip2Magic.Match(head) {
		return fmt.Errorf("it is bzip2, %w: %s", errNotText, decompress)
	}
	if looksLikeUTF16(head[:min(len(head), sniffSize)]) {
		return fmt.Errorf("it looks like UTF-16, %w: %s", errNotText, convert)
	}
	return nil
}

// looksLikeUTF16 finds mostly Latin text in UTF-16 without a byte-order mark: every other byte is zero.
func looksLikeUTF16(head []byte) bool {
	const fewestCharacters = 4
	var zeros [2]int
	for i, b := range head {
		if b == 0 {
			zeros[i%2]++
		}
	}
	characters, most, fewest := len(head)/2, max(zeros[0], zeros[1]), min(zeros[0], zeros[1])
	return characters >= fewestCharacters && 2*most > characters && 10*fewest < most
}

// lineReader reads text as people save it. Lines end in LF or CRLF, or in CR if
// the text has no LF at all. A byte-order mark and blank lines are skipped.
type lineReader struct {
	*bufio.Scanner
	// binary makes every byte but LF part of a line.
	binary bool

	// number is that of the current line, from 1.
	number  int
	endByte byte
	// searched is how much of the current line is known to hold no endByte, so
	// that a long line from a pipe is not searched again after every read.
	searched int
}

func newLineReader(src io.Reader, binary bool) (*lineReader, error) {
	head := make([]byte, sniffSize)
	n, err := io.ReadFull(src, head)
	head = head[:n]
	if err == io.EOF || err == io.ErrUnexpectedEOF {
		src = bytes.NewReader(nil) // A terminal would wait for a second end.
	} else if err != nil {
		return nil, err
	}
	if !binary {
		if err := checkIsText(head); err != nil {
			return nil, err
		}
		head = trimByteOrderMarks(head)
	}
	r := &lineReader{Scanner: bufio.NewScanner(io.MultiReader(bytes.NewReader(head), src)), binary: binary, endByte: '\n'}
	r.Buffer(make([]byte, ioBufferSize), math.MaxInt32)
	r.Split(r.split)
	return r, nil
}

// trimByteOrderMarks allows for several, as some tools add one at each save.
func trimByteOrderMarks(text []byte) []byte { return bytes.TrimLeft(text, byteOrderMark) }

// next moves to the next line that is not blank, and reports whether there is one.
func (r *lineReader) next() bool {
	// After a failed read, the scanner would hand out the part of a line that it has.
	for r.Scan() && r.Err() == nil {
		if len(r.Bytes()) > 0 {
			return true
		}
	}
	return false
}

func (r *lineReader) split(data []byte, atEOF bool) (advance int, line []byte, err error) {
	end := bytes.IndexByte(data[r.searched:], r.endByte)
	switch {
	case end >= 0:
		line, advance = data[:r.searched+end], r.searched+end+1
	case !atEOF || len(data) == 0:
		r.searched = len(data)
		return 0, nil, nil
	case r.number == 0 && !r.binary && r.endByte != '\r':
		r.endByte, r.searched = '\r', 0
		return r.split(data, atEOF)
	default:
		line, advance = data, len(data)
	}
	r.number, r.searched = r.number+1, 0
	if !r.binary {
		line = bytes.TrimSuffix(line, []byte("\r"))
	}
	return advance, line, nil
}
