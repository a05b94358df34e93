package main

import (
	"bufio"
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/maphash"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

func defaultText(ctx context.Context) ([]string, error) {
	root, err := exec.CommandContext(ctx, "go", "env", "GOROOT").Output()
	if err != nil {
		return nil, fmt.Errorf("go env GOROOT: %w", err)
	}
	return filepath.Glob(filepath.Join(strings.TrimSpace(string(root)), "src", "net", "http", "*.go"))
}

// A digest stands for a collection of records, whatever their order, so that
// the check needs no memory however large the text is.
type digest struct {
	records int
	sum     uint64
}

var digestSeed = maphash.MakeSeed()

func (d *digest) add(line []byte) {
	d.records++
	d.sum += maphash.Bytes(digestSeed, line)
}

// splitIntoMaps deals the words out to a file for each map, as word<TAB>position lines.
func splitIntoMaps(ctx context.Context, files []string, dir string) (written digest, err error) {
	var inputs [maps]*bufio.Writer
	for task := range inputs {
		file, createErr := os.Create(filepath.Join(dir, inputName(task)))
		if createErr != nil {
			return written, createErr
		}
		inputs[task] = bufio.NewWriter(file)
		defer func() { err = cmp.Or(err, inputs[task].Flush(), file.Close()) }()
	}
	var line []byte
	for _, path := range files {
		err := eachWord(ctx, path, func(word []byte) {
			line = fmt.Appendf(line[:0], "%s\t%d\n", word, written.records)
			_, _ = inputs[written.records%maps].Write(line) // Flush reports an error.
			written.add(line)
		})
		if err != nil {
			return written, err
		}
	}
	if written.records == 0 {
		return written, errors.New("the text has no words: name another, as in make demo FILE=book.txt")
	}
	return written, nil
}

func eachWord(ctx context.Context, path string, use func(word []byte)) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer file.Close()
	words := bufio.NewScanner(file)
	words.Buffer(nil, math.MaxInt32)
	words.Split(bufio.ScanWords)
	for ctx.Err() == nil && words.Scan() {
		use(words.Bytes())
	}
	return cmp.Or(words.Err(), ctx.Err())
}

type wordCount struct {
	word  string
	count int
}

// reducer takes the output of fetch, checks its order, and counts each word.
type reducer struct {
	read    digest
	partial []byte
	current wordCount
	top     []wordCount
	err     error
}

func (r *reducer) Write(p []byte) (int, error) {
	for line := range bytes.Lines(p) {
		if r.partial = append(r.partial, line...); bytes.HasSuffix(line, []byte("\n")) {
			r.add(r.partial)
			r.partial = r.partial[:0]
		}
	}
	return len(p), nil
}

func (r *reducer) add(line []byte) {
	r.read.add(line)
	if word, _, _ := bytes.Cut(line, []byte("\t")); string(word) != r.current.word {
		if string(word) < r.current.word {
			r.err = fmt.Errorf("%q came after %q", word, r.current.word)
		}
		r.endWord()
		r.current.word = string(word)
	}
	r.current.count++
}

func (r *reducer) endWord() {
	const shown = 5
	if r.current.count > 0 {
		r.top = append(r.top, r.current)
		slices.SortStableFunc(r.top, func(a, b wordCount) int { return b.count - a.count })
		r.top = r.top[:min(len(r.top), shown)]
	}
	r.current = wordCount{}
}

// endPartition returns an error if the records were out of order.
func (r *reducer) endPartition() error {
	r.endWord()
	return r.err
}

func (r *reducer) commonest() string {
	var counts []string
	for _, w := range r.top {
		counts = append(counts, fmt.Sprintf("%.20q %d", w.word, w.count))
	}
	return strings.Join(counts, ", ")
}
