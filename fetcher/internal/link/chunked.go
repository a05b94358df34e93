package link

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"strconv"
)

// chunkReader undoes HTTP's chunked encoding, which no shuffle server uses but
// a proxy may. The standard library's would link in all of net/http.
type chunkReader struct {
	src            *bufio.Reader
	left           int64
	started, ended bool
}

func (r *chunkReader) Read(p []byte) (int, error) {
	if r.left == 0 && !r.ended {
		if err := r.nextChunk(); err != nil {
			return 0, cutShort(err)
		}
	}
	if r.ended {
		return 0, io.EOF
	}
	n, err := r.src.Read(p[:min(int64(len(p)), r.left)])
	r.left -= int64(n)
	return n, cutShort(err)
}

func (r *chunkReader) nextChunk() error {
	if r.started {
		if _, err := r.src.Discard(len("\r\n")); err != nil {
			return err
		}
	}
	line, err := r.src.ReadSlice('\n')
	if err != nil {
		return err
	}
	digits, _, _ := bytes.Cut(line, []byte(";"))
	size, err := strconv.ParseUint(string(bytes.TrimSpace(digits)), 16, 63)
	if err != nil {
		return fmt.Errorf("%w: chunk size %.20q", ErrNotHTTP, line)
	}
	r.left, r.started, r.ended = int64(size), true, size == 0
	return nil
}
