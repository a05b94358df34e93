package producer_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/shuffle/shuffle/producer"
)

// A filter whose first attempt fails, and whose second carries on from a checkpoint.
func ExampleWriter_Resume() {
	dir, err := os.MkdirTemp("", "producer")
	check(err)
	defer os.RemoveAll(dir)

	ctx := context.Background()
	input := strings.NewReader("error: a\nfine\nfine\nerror: b\nfine\nerror: c\n")
	task := producer.Task{ID: "map-0", Input: "log.txt, 42 bytes, version 7", Mapper: "grep error", CheckpointEvery: 2}

	attempt := func(mapID string, failAt int64) error {
		w, err := producer.New(producer.Config{Dir: dir, User: "alice", App: "grep", MapID: mapID, Partitions: 1})
		if err != nil {
			return err
		}
		defer func() { check(w.Abort()) }() // It keeps the checkpoints.

		lines := bufio.NewReader(nil)
		for position, to := range w.Resume(ctx, task) {
			fmt.Println(mapID, "reads from", position)
			lines.Reset(io.NewSectionReader(input, position, input.Size()-position))
			for position < min(to, input.Size()) {
				line, err := lines.ReadSlice('\n')
				if err != nil || position >= failAt {
					return errors.Join(err, errors.New("the input cannot be read"))
				}
				if line[0] == 'e' {
					check(w.Append(0, line, nil))
				}
				position += int64(len(line))
				check(w.Advance(position))
			}
		}
		_, err = w.Commit(ctx)
		return err
	}
	fmt.Println(attempt("map-0-attempt-0", 30))
	fmt.Println(attempt("map-0-attempt-1", input.Size()))
	// Output:
	// map-0-attempt-0 reads from 0
	// the input cannot be read
	// map-0-attempt-1 reads from 28
	// <nil>
}
