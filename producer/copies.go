package producer

import (
	"context"
	"errors"
	"fmt"

	"github.com/shuffle/shuffle/shuffled/control"
)

// ErrNotCopied means that the output is committed and can be fetched, but that its copies are not
// known to exist. The daemon makes them when it can, and [control.AppClient.Commit] waits for that.
var ErrNotCopied = errors.New("the output is committed, but not copied")

// Copies says how a commit reaches the daemon, which then copies the output to its peers.
// Without it, the daemon finds the output by itself, a second or so later.
type Copies struct {
	// Daemon is the one that serves [Config.Dir].
	Daemon *control.AppClient
	// Holders names peers that must be among the holders, such as a reducer's stand-by node.
	Holders []string
	// Wait makes Commit return only once the copies are durable, with [Result.Holders].
	Wait bool
}

func (c *Config) copy(ctx context.Context) (holders []string, err error) {
	output := control.Output{DAG: c.DAG, MapID: c.MapID}
	switch copies := c.Copies; {
	case copies.Daemon == nil:
	case copies.Wait:
		holders, err = copies.Daemon.Commit(ctx, output, copies.Holders...)
	default:
		err = copies.Daemon.Announce(ctx, output, copies.Holders...)
	}
	if err != nil {
		return holders, fmt.Errorf("%w: %w", ErrNotCopied, err)
	}
	return holders, nil
}
