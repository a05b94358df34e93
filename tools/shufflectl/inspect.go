package main

import (
	"context"
	"fmt"
	"os"
	"text/tabwriter"
)

type inspectCommand struct {
	storedFlags
	reportFlags
}

type extentReport struct {
	Partition    int   `json:"partition"`
	Offset       int64 `json:"offset"`
	RawLength    int64 `json:"raw_length"`
	StoredLength int64 `json:"stored_length"`
}

// Run reads only the index, so it is quick and works with any codec.
func (c *inspectCommand) Run(ctx context.Context, console *console) error {
	output, err := c.open(ctx)
	if err != nil {
		return err
	}
	defer output.Close()
	index := output.Index()
	table := tabwriter.NewWriter(console.out, 0, 0, 2, ' ', tabwriter.AlignRight)
	if !c.wantsJSON() {
		fmt.Fprintln(table, "partition\toffset\traw bytes\tstored bytes\t")
	}
	var raw, stored int64
	for partition := range c.Partition.all() {
		e := index[partition]
		if raw, stored = raw+e.RawLength, stored+e.StoredLength; !c.wantsJSON() {
			fmt.Fprintf(table, "%d\t%d\t%d\t%d\t\n", partition, e.Offset, e.RawLength, e.StoredLength)
		} else if err := writeJSON(console.out, extentReport{partition, e.Offset, e.RawLength, e.StoredLength}); err != nil {
			return err
		}
	}
	if !c.wantsJSON() {
		fmt.Fprintf(table, "total\t\t%d\t%d\t\n", raw, stored)
	}
	if err := table.Flush(); err != nil {
		return err
	}
	info, err := os.Stat(c.Path)
	if err != nil {
		return err
	}
	return index.Within(c.Path, info.Size())
}
