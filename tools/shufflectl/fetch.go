package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/shuffle/shuffle/fetcher"
	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/units"
)

type fetchCommand struct {
	App       string         `required:"" placeholder:"JOB" help:"The application's id."`
	Partition partitionRange `required:"" placeholder:"R" help:"The partition, or a range such as 3-7."`
	inputFlags
	secretFlags
	DAG           dagNumber    `name:"dag" placeholder:"N" help:"Speak Tez's dialect, and fetch from this DAG."`
	Codec         format.Codec `default:"none" help:"none, lz4, snappy, zstd, deflate, gzip or bzip2."`
	HMACAlgorithm string       `name:"hmac-algorithm" default:"HmacSHA1" help:"The signature that the hosts expect, by Java's name."`
	spillKeyFlags
	recordFlags
	Unordered bool `help:"Print records as they arrive, without merging. Unsorted outputs need this."`
	Opaque    bool `help:"Copy out each segment's bytes as it arrives, decompressed, in place of records."`

	Memory         units.Size     `default:"256MiB" help:"Memory for fetched data. What does not fit goes to temporary files."`
	TempDir        string         `placeholder:"DIR" help:"Where temporary files go. The default is the system's."`
	ConnectTimeout units.Duration `default:"27.5s" help:"How long to keep dialling a host, at one try every 5s."`
	StallTimeout   units.Duration `default:"1m" help:"How long a connected host may stay silent."`
	tlsFlags
}

// failureReport is the line that a program reads for each failure.
type failureReport struct {
	Map       string       `json:"map"`
	Host      string       `json:"host"`
	Kind      fetcher.Kind `json:"kind"`
	Tries     int          `json:"tries"`
	Side      fetcher.Side `json:"side"`
	Partition int          `json:"partition"`
	Error     string       `json:"error"`
}

// Validate is called by kong.
func (c *fetchCommand) Validate() error {
	readers := 0
	for _, path := range []string{c.SecretFile, c.SpillKeyFile, c.Inputs} {
		if path == standardInput {
			readers++
		}
	}
	switch {
	case readers > 1:
		return errors.New("only one file can be standard input")
	case c.Memory == 0 || c.ConnectTimeout == 0 || c.StallTimeout == 0:
		return errors.New("--memory, --connect-timeout and --stall-timeout cannot be 0")
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	}
	return c.checkOpaque(c.Opaque)
}

func (c *fetchCommand) Run(ctx context.Context, console *console) error {
	console.structured = c.Output != "text"
	inputs, err := c.inputs(ctx)
	if err != nil {
		return err
	}
	config, err := c.config(ctx, console)
	if err != nil {
		return err
	}
	defer config.Pool.Close()
	config.Tasks = len(inputs)
	f, err := fetcher.New(config)
	if err != nil {
		return usageError{err}
	}
	defer f.Close()
	if err := f.Add(inputs...); err != nil {
		return err
	}
	f.Seal()

	err = c.print(ctx, console, f)
	if _, failed := errors.AsType[*fetcher.Failure](err); failed {
		return errReported
	}
	return err
}

// config returns all but the number of tasks. The caller closes the pool.
func (c *fetchCommand) config(ctx context.Context, console *console) (config fetcher.Config, err error) {
	config = fetcher.Config{
		App: c.App, HMACAlgorithm: c.HMACAlgorithm, DAG: int(c.DAG),
		Partition: c.Partition.first, Partitions: c.Partition.count, Codec: c.Codec, Order: c.KeyType, TempDir: c.TempDir,
		ConnectTimeout: time.Duration(c.ConnectTimeout), StallTimeout: time.Duration(c.StallTimeout),
		OnFailure: func(f *fetcher.Failure) {
			if console.structured {
				console.printJSON(failureReport{f.Input.MapID, f.Host, f.Kind, f.Tries, f.Side, f.Partition, fmt.Sprint(f.Err)})
			} else {
				console.printError(f)
			}
		},
	}
	if c.TempDir != "" {
		// It may first be needed an hour into the fetch.
		if _, err := os.Stat(c.TempDir + "/."); err != nil {
			return config, fileError("the temporary directory", c.TempDir, err)
		}
	}
	if config.Secret, err = c.readSecret(ctx, console); err != nil {
		return config, err
	}
	if config.SpillKey, err = c.readSpillKey(ctx); err != nil {
		return config, err
	}
	pool := fetcher.PoolConfig{Memory: int64(c.Memory)}
	if pool.TLS, err = c.tlsConfig(); err != nil {
		return config, err
	}
	if config.Pool, err = fetcher.NewPool(pool); err != nil {
		return config, usageError{err}
	}
	return config, nil
}

func (c *fetchCommand) print(ctx context.Context, console *console, f *fetcher.Fetcher) error {
	defer console.showProgress(func() string { return describeFetch(f.Progress()) })()
	switch {
	case c.Opaque:
		for segment, err := range f.Segments(ctx) {
			if err == nil {
				_, err = io.Copy(console.out, segment.Payload)
			}
			if err != nil {
				return err
			}
		}
		return nil
	case c.Unordered:
		return c.newPrinter(console).printAll(f.Unordered(ctx))
	default:
		return c.newPrinter(console).printAll(f.Merged(ctx))
	}
}

func describeFetch(p fetcher.Progress) string {
	parts := []string{fmt.Sprintf("fetched %d of %s", p.TasksDone, count(p.Tasks, "map")), mebibytes(p.BytesReceived)}
	if p.DiskBytes > 0 {
		parts = append(parts, mebibytes(p.DiskBytes)+" on disk")
	}
	return strings.Join(parts, ", ")
}
