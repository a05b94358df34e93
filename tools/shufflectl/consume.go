package main

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/shuffle/shuffle/fetcher"
	"github.com/shuffle/shuffle/internal/readable"
	"github.com/shuffle/shuffle/internal/units"
)

// consumeFlags are for a command that prints what a fetcher delivers.
type consumeFlags struct {
	recordFlags
	Unordered bool `help:"Print records as they arrive, without merging. Unsorted outputs need this."`
	Opaque    bool `help:"Copy out each segment's bytes as it arrives, decompressed, in place of records."`

	Memory         units.Size     `default:"256MiB" help:"Memory for fetched data. What does not fit goes to temporary files."`
	TempDir        string         `placeholder:"DIR" help:"Where temporary files go. The default is the system's."`
	ConnectTimeout units.Duration `default:"27.5s" help:"How long to keep dialling a host, at one try every 5s."`
	StallTimeout   units.Duration `default:"1m" help:"How long a connected host may stay silent."`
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

func (c *consumeFlags) check() error {
	if c.Memory == 0 || c.ConnectTimeout == 0 || c.StallTimeout == 0 {
		return errors.New("--memory, --connect-timeout and --stall-timeout cannot be 0")
	}
	return c.checkOpaque(c.Opaque)
}

// consume completes a config that says what to fetch, and prints that.
func (c *consumeFlags) consume(ctx context.Context, console *console, config fetcher.Config, tlsConfig *tls.Config, inputs []fetcher.Input) (err error) {
	config.Order, config.TempDir = c.KeyType, c.TempDir
	config.ConnectTimeout, config.StallTimeout = time.Duration(c.ConnectTimeout), time.Duration(c.StallTimeout)
	config.OnFailure = func(f *fetcher.Failure) {
		if console.structured {
			console.printJSON(failureReport{f.Input.MapID, f.Host, f.Kind, f.Tries, f.Side, f.Partition, fmt.Sprint(f.Err)})
		} else {
			console.printError(f)
		}
	}
	if c.TempDir != "" {
		// It may first be needed an hour into the fetch.
		if _, err := os.Stat(c.TempDir + "/."); err != nil {
			return fileError("the temporary directory", c.TempDir, err)
		}
	}
	if config.Pool, err = fetcher.NewPool(fetcher.PoolConfig{Memory: int64(c.Memory), TLS: tlsConfig}); err != nil {
		return usageError{err}
	}
	defer config.Pool.Close()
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

func (c *consumeFlags) print(ctx context.Context, console *console, f *fetcher.Fetcher) error {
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
	parts := []string{fmt.Sprintf("fetched %d of %s", p.TasksDone, count(p.Tasks, "map")), readable.Bytes(p.BytesReceived)}
	if p.DiskBytes > 0 {
		parts = append(parts, readable.Bytes(p.DiskBytes)+" on disk")
	}
	return strings.Join(parts, ", ")
}
