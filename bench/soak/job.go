package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"

	"github.com/shuffle/shuffle/bench/internal/load"
	"github.com/shuffle/shuffle/fetcher"
)

// The ways in which a job can show the product to be wrong.
var (
	errWrongBytes  = errors.New("wrong bytes were delivered")
	errUnreported  = errors.New("the fault was not reported")
	errMisreported = errors.New("a failure was reported that no fault explains")
)

var errAbandoned = errors.New("the consumer left")

// job is the life of one application: it is registered, its outputs are written,
// one fault strikes, its consumer recovers as an engine would, and it is removed.
type job struct {
	*soak
	number   int
	protocol load.Protocol
	fault    fault
	node     *node
	random   *rand.Rand

	target target
	epoch  int64 // the node's, at the start
	// fuse counts down the bytes of replies until the fault strikes, once it is armed.
	fuse          atomic.Int64
	armed, struck atomic.Bool
	// stop ends the job from any goroutine.
	stop context.CancelCauseFunc

	reported  bool  // the fault led to a failure
	delivered int64 // bytes
}

func (j *job) run(ctx context.Context) error {
	if err := j.runAndJudge(ctx); err != nil {
		return j.node.process.Explain(fmt.Errorf("job %d (%s, %s, on the %s daemon): %w", j.number, j.protocol, j.fault.name, j.node.name, err))
	}
	j.tally.add(j)
	return nil
}

func (j *job) runAndJudge(ctx context.Context) error {
	shuffle := j.shuffleRecords
	switch j.protocol {
	case load.Spark:
		j.node.spark.Lock()
		defer j.node.spark.Unlock()
		shuffle = j.shuffleBlocks
	case pushed:
		shuffle = j.shufflePushed
	}
	if needsPeers(j.protocol) {
		defer j.peers.enter(j.fault)()
	}
	if j.fault.signal != 0 {
		j.node.restarting.Lock()
		defer j.node.restarting.Unlock()
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	j.epoch = j.node.epoch.Load()
	ctx, cancel := context.WithTimeoutCause(ctx, j.patience, fmt.Errorf("it did not finish in %v", j.patience))
	defer cancel()
	switch err := shuffle(ctx); {
	case err != nil:
		return err
	case j.fault.strikesMidway() && !j.struck.Load():
		return errors.New("the fault never struck")
	case j.fault.mustReport != "" && !j.reported && !needsPeers(j.protocol):
		return errUnreported
	}
	return nil
}

// withFault runs a fetch of the given size, with the job's fault set to strike.
func (j *job) withFault(ctx context.Context, size int64, fetch func(context.Context) error) error {
	if j.fault.before != nil {
		if err := j.fault.before(j.target); err != nil {
			return err
		}
	}
	fetchCtx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	j.stop = stop
	j.fuse.Store(1 + j.random.Int64N(size))
	j.armed.Store(true)
	err := fetch(fetchCtx)
	// A verdict on the bytes stands, whatever else has ended the fetch.
	if cause := context.Cause(fetchCtx); cause != nil && !errors.Is(err, errWrongBytes) {
		err = cause
	}
	if err != nil && err != errAbandoned {
		return err
	}
	if j.fault.signal != 0 && j.struck.Load() {
		return j.node.awaitRestart(ctx)
	}
	return nil
}

// outputLost judges a report that blames an output.
func (j *job) outputLost(isTarget bool, kind fetcher.Kind, report error) error {
	asExpected := kind == j.fault.mustReport || j.fault.during != nil && j.struck.Load()
	if !isTarget || !asExpected {
		return fmt.Errorf("%w: %w", errMisreported, report)
	}
	j.reported = true
	return nil
}

// pathFailed judges a report that a connection failed.
func (j *job) pathFailed(report error) error {
	if j.struck.Load() {
		j.reported = true
	} else if !j.node.restartedSince(j.epoch) {
		return fmt.Errorf("%w: %w", errMisreported, report)
	}
	return nil
}

// dial makes the connections whose replies burn the fuse.
func (j *job) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil || !j.fault.strikesMidway() {
		return conn, err
	}
	return fusedConn{conn, j}, nil
}

type fusedConn struct {
	net.Conn
	job *job
}

func (c fusedConn) Read(p []byte) (int, error) {
	j := c.job
	if !j.armed.Load() {
		return c.Conn.Read(p)
	}
	if left := j.fuse.Load(); left > 0 && left < int64(len(p)) {
		p = p[:left]
	}
	n, err := c.Conn.Read(p)
	if j.fuse.Add(-int64(n)) <= 0 && j.struck.CompareAndSwap(false, true) {
		if err := j.strike(c.Conn.(*net.TCPConn)); err != nil {
			j.stop(err)
		}
	}
	return n, err
}

// strike returns an error to end the job.
func (j *job) strike(conn *net.TCPConn) error {
	switch f := j.fault; {
	case f.abandon:
		return errAbandoned
	case f.signal != 0:
		return j.node.signal(f.signal)
	case f.during != nil:
		return f.during(j.target)
	}
	reset(conn)
	return nil
}

// reset closes a connection abruptly, which also leaves no TIME_WAIT.
func reset(conn *net.TCPConn) {
	_ = conn.SetLinger(0) // It fails only if the connection is closed already.
	conn.Close()
}
