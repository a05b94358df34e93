package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"sync/atomic"

	"github.com/shuffle/shuffle/format"
)

type verifyCommand struct {
	storedFlags
	Opaque bool `help:"The partitions hold an engine's own bytes, not records."`
}

// Run goes on after a damaged partition, to report them all.
func (c *verifyCommand) Run(ctx context.Context, console *console) error {
	output, err := c.open(ctx)
	if err != nil {
		return err
	}
	defer output.Close()
	var current atomic.Int64
	defer console.showProgress(func() string {
		return fmt.Sprintf("verifying partition %d of %d", current.Load(), len(output.Index()))
	})()

	unit, verify := "record", output.Verify
	if c.Opaque {
		unit, verify = "byte", func(partition int) (int64, error) { return copyPayload(ctx, io.Discard, output, partition) }
	}
	var total int64
	damaged := false
	for partition := range c.Partition.all() {
		current.Store(int64(partition))
		found, err := interruptibly(ctx, func() (int64, error) { return verify(partition) })
		if total += found; errors.Is(err, format.ErrCorrupt) {
			console.printError(err)
			damaged = true
		} else if err != nil {
			return err
		}
	}
	if damaged {
		return errReported
	}
	_, err = fmt.Fprintf(console.out, "%s: ok, %s in %s\n", c.Path, count(total, unit), count(c.Partition.count, "partition"))
	return err
}
