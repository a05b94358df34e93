package fetcher

import (
	"errors"
	"fmt"
	"net"
	"strconv"

	"github.com/shuffle/shuffle/internal/layout"
)

// Input is one output of one attempt of a producer task.
type Input struct {
	// Task is the producer's number, from 0 to below [Config.Tasks].
	Task int
	// Attempt tells apart the runs of a task, whether retried or speculative.
	Attempt int
	// Spill and MoreSpills are for pipelined producers, which publish an
	// attempt in several outputs. Spills count from 0, and MoreSpills is set on
	// all but the last. They may be added in any order.
	Spill      int
	MoreSpills bool

	// MapID is the name under which the hosts serve the output.
	MapID string
	// Hosts has the host:port of each copy, the preferred one first.
	Hosts []string
	// Empty says that the output has nothing for this fetcher's partitions. It
	// is not fetched, and needs no MapID or Hosts.
	Empty bool
}

func (in Input) check() error {
	switch {
	case in.Attempt < 0 || in.Spill < 0:
		return errors.New("attempts and spills count from 0")
	case in.Empty:
		return nil
	case len(in.Hosts) == 0:
		return errors.New("it names no host")
	}
	for _, host := range in.Hosts {
		if _, err := portOf(host); err != nil {
			return err
		}
	}
	return layout.CheckName("map id", in.MapID)
}

func portOf(host string) (int, error) {
	name, digits, err := net.SplitHostPort(host)
	port, _ := strconv.ParseUint(digits, 10, 32)
	for _, c := range []byte(name) {
		if c <= ' ' {
			port = 0 // The name goes into a request header.
		}
	}
	if err != nil || port == 0 || port > 65535 {
		return 0, fmt.Errorf("host %q is not of the form name:port or [address]:port", host)
	}
	return int(port), nil
}
