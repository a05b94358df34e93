package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/producer"
)

type writeCommand struct {
	Dir  string    `required:"" help:"One of the daemon's local directories."`
	App  string    `required:"" placeholder:"JOB" help:"The application's id."`
	User string    `required:"" help:"The user that the application is registered under."`
	Map  string    `required:"" placeholder:"ID" help:"The id to fetch the output by. It can be written once."`
	DAG  dagNumber `name:"dag" placeholder:"N" help:"Write into this Tez DAG's directory."`
	Sync bool      `help:"Wait until the output would survive a loss of power."`
	feedFlags
}

func (c *writeCommand) Run(ctx context.Context, console *console) error {
	in, err := c.open(ctx)
	if err != nil {
		return err
	}
	defer in.close()
	writer, err := c.newWriter(console)
	if err != nil {
		return err
	}
	defer func() {
		if err := writer.Abort(); err != nil {
			console.warnf("removing the unfinished output: %v", err)
		}
	}()
	var result producer.Result
	err = c.feed(ctx, console, in, writer.Append, func() (err error) {
		result, err = writer.Commit(ctx)
		return err
	})
	if err == nil {
		_, err = fmt.Fprintln(console.out, result.Path)
	}
	return err
}

func (c *writeCommand) newWriter(console *console) (*producer.Writer, error) {
	config := producer.Config{
		Dir: c.Dir, User: c.User, App: c.App, DAG: int(c.DAG), MapID: c.Map, Partitions: c.Partitions,
		Codec: c.Codec, Order: format.TextOrder, Unsorted: c.Unsorted, Memory: int64(c.Memory), Sync: c.Sync,
	}
	writer, err := producer.New(config)
	// The daemon creates its directories too, so either may come first.
	if errors.Is(err, fs.ErrNotExist) && os.MkdirAll(c.Dir, 0o755) == nil {
		console.warnf("created the local directory %s, which no daemon was using", c.Dir)
		writer, err = producer.New(config)
	}
	if errors.Is(err, producer.ErrConfig) {
		return nil, usageError{err}
	}
	return writer, err
}
