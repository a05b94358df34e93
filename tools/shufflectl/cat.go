package main

import "context"

type catCommand struct {
	storedFlags
	recordFlags
	Opaque bool `help:"Copy out each partition's bytes, decompressed, in place of records."`
}

// Validate is called by kong.
func (c *catCommand) Validate() error { return c.checkOpaque(c.Opaque) }

func (c *catCommand) Run(ctx context.Context, console *console) error {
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
