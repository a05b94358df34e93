package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"os"
	"path/filepath"
	"strings"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/layout"
)

// storedFlags name a map output on disk, and the part of it to read.
type storedFlags struct {
	Path      string         `arg:"" help:"The output's file.out. Its index or its directory will do too."`
	Codec     format.Codec   `default:"none" help:"none, lz4, snappy, zstd, deflate, gzip or bzip2."`
	Partition partitionRange `placeholder:"R" help:"Only this partition, or a range such as 3-7."`
	spillKeyFlags
}

// open also replaces Path by the data file's, and an absent Partition by all of them.
func (f *storedFlags) open(ctx context.Context) (*format.Output, error) {
	spillKey, err := f.readSpillKey(ctx)
	if err != nil {
		return nil, err
	}
	if info, err := os.Stat(f.Path); err == nil && info.IsDir() {
		f.Path = filepath.Join(f.Path, layout.DataFile)
	}
	f.Path = strings.TrimSuffix(f.Path, ".index")
	output, err := format.Open(f.Path, format.Encoding{Codec: f.Codec, SpillKey: spillKey})
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		if failed.Path == f.Path {
			return nil, fileError("the map output", f.Path, err)
		}
		return nil, fileError("the index", failed.Path, err)
	} else if err != nil {
		return nil, err
	}
	partitions := len(output.Index())
	if f.Partition.count == 0 {
		f.Partition.count = partitions
	} else if last := f.Partition.first + f.Partition.count - 1; last >= partitions {
		_ = output.Close()
		return nil, fmt.Errorf("%s has %s, so no partition %d", f.Path, count(partitions, "partition"), last)
	}
	return output, nil
}

func (r partitionRange) all() iter.Seq[int] {
	return func(yield func(int) bool) {
		for i := 0; i < r.count && yield(r.first+i); {
			i++
		}
	}
}

// copyPayload verifies a partition, and then copies its bytes.
func copyPayload(ctx context.Context, dst io.Writer, output *format.Output, partition int) (int64, error) {
	payload, err := interruptibly(ctx, func() (io.Reader, error) { return output.Payload(partition) })
	if err != nil {
		return 0, err
	}
	return io.Copy(dst, payload)
}
