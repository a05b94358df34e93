package main

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"time"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/internal/units"
	"github.com/shuffle/shuffle/shuffled/control"
)

type daemonFlags struct {
	StateDir string         `env:"SHUFFLED_STATE_DIR" default:"${state_dir}" help:"The daemon's state directory."`
	Timeout  units.Duration `default:"30s" help:"How long to wait for the daemon's answer; 0 waits for ever."`
}

func (f daemonFlags) call(ctx context.Context, call func(context.Context, *control.Client) error) error {
	if f.Timeout > 0 {
		var cancel context.CancelFunc
		late := fmt.Errorf("the daemon in %s did not answer within %v", f.StateDir, f.Timeout)
		ctx, cancel = context.WithTimeoutCause(ctx, time.Duration(f.Timeout), late)
		defer cancel()
	}
	err := call(ctx, control.New(f.StateDir))
	if err != nil && ctx.Err() != nil {
		return context.Cause(ctx)
	}
	return err
}

type reportFlags struct {
	Output string `enum:"text,json" default:"text" help:"Print text or json."`
}

func (f reportFlags) wantsJSON() bool { return f.Output == "json" }

// dagNumber is 0 only if the flag is absent.
type dagNumber int

func (d *dagNumber) UnmarshalText(text []byte) error {
	number, err := strconv.Atoi(string(text))
	if err != nil || number < 1 {
		return fmt.Errorf("%q is not a DAG number: they count from 1", text)
	}
	*d = dagNumber(number)
	return nil
}

// partitionRange has a count of 0 only if the flag is absent.
type partitionRange struct{ first, count int }

var partitionRangeSyntax = regexp.MustCompile(`^(\d{1,9})(?:-(\d{1,9}))?$`)

func (r *partitionRange) UnmarshalText(text []byte) error {
	ends := partitionRangeSyntax.FindStringSubmatch(string(text))
	if ends == nil {
		return fmt.Errorf("%q is not a partition: write a number such as 3, or a range such as 3-7", text)
	}
	first, _ := strconv.Atoi(ends[1])
	last := first
	if ends[2] != "" {
		last, _ = strconv.Atoi(ends[2])
	}
	switch {
	case last < first:
		return fmt.Errorf("the range %s runs backwards", text)
	case last >= format.MaxPartitions:
		return fmt.Errorf("no output has a partition %d", last)
	}
	*r = partitionRange{first, last - first + 1}
	return nil
}
