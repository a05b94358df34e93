package send

import (
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// pollEvery is how long large transfers run before they let new requests in.
const pollEvery = 500 * time.Microsecond

// poller makes Go's scheduler look at the network.
//
// The scheduler does that when a thread has nothing else to run, and otherwise only
// every 10 ms or more. A transfer to a fast reader never blocks, so a few of those
// leave every other connection's request unseen. [runtime.Gosched] does not help,
// since the caller is still something to run. So the transfers wait for a pipe that
// is already readable: the look that finds it ready finds the sockets too.
type poller struct {
	transfers atomic.Int32 // the large ranges under way
	epoch     time.Time
	due       atomic.Int64 // since epoch

	mu      sync.Mutex // stops all transfers while one waits for the pipe
	in      syscall.RawConn
	out     *os.File
	step    func(in uintptr) (done bool)
	written bool
	token   [1]byte
}

// sharedPoller lasts as long as the process, like the scheduler.
var sharedPoller = sync.OnceValue(newPoller)

func newPoller() *poller {
	p := &poller{epoch: time.Now()}
	// To be without descriptors costs only latency.
	if in, out, err := os.Pipe(); err == nil {
		p.in, _ = in.SyscallConn() // It fails only on a nil file.
		p.out, p.step = out, p.writeThenRead
	}
	return p
}

// giveWay lets the requests that have arrived go first, unless that was done within pollEvery.
func (p *poller) giveWay() {
	if p.in == nil || !p.isDue() {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if !p.isDue() {
		return
	}
	// With fewer, a thread is free to watch the network, and a wait would only wake it.
	if int(p.transfers.Load()) >= runtime.GOMAXPROCS(0) {
		_ = p.in.Read(p.step) // The pipe is never closed.
		runtime.Gosched()     // The last to become ready is run first, and that was the pipe.
	}
	p.due.Store(int64(time.Since(p.epoch) + pollEvery))
}

func (p *poller) isDue() bool { return int64(time.Since(p.epoch)) >= p.due.Load() }

// writeThenRead is called before the wait and after it. A byte written any earlier would spare the wait.
func (p *poller) writeThenRead(in uintptr) (done bool) {
	if p.written {
		_, _ = syscall.Read(int(in), p.token[:]) // The byte is there.
		p.written = false
	} else {
		_, err := p.out.Write(p.token[:])
		p.written = err == nil
	}
	return !p.written
}
