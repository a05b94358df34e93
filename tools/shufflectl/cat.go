package main

import (
	"context"
)

type catCommand struct {
	storedFlags
	recordFlags
	Opaque bool `help:"Copy out each partition's bytes, decompressed, in place of records."`
}

func (c *catCommand) Run(ctx context.Context, console *console) error {
	if c.Opaque && c.Output != "text" {
		return usagef("--opaque copies bytes as they are, so --output %s does not apply", c.Output)
	}
	output, err := c.open(ctx)
	if err != nil {
		return err
	}
	defer output.Close()
	printer := c.newPrinter(console)
	for partition := range c.Partition.all() {
		if c.Opaque {
			_, err = copyPayload(ctx, console.out, output, partition)
		} else {
			err = printer.printAll(output.Records(partition))
		}
		if err != nil {
			return err
		}
	}
	return nil
}
