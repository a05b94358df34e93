package send

import (
	"net"
	"os"
	"runtime"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

// bottomless is a peer that takes any amount without a wait.
type bottomless struct {
	net.Conn
	null *os.File
}

func (b bottomless) SyscallConn() (syscall.RawConn, error) { return b.null.SyscallConn() }
func (bottomless) Write(p []byte) (int, error)             { return len(p), nil }
func (bottomless) SetWriteDeadline(time.Time) error        { return nil }

// watchedFile calls onStep before each read.
type watchedFile struct {
	File
	onStep func()
}

func (f watchedFile) Acquire() (int, error) { f.onStep(); return f.File.Acquire() }

// seenShare sends to a peer, and returns the share of its steps by which the last request had been seen.
func seenShare(t *testing.T, sender *Sender, file File, size int64, peer net.Conn) float64 {
	in, out, err := os.Pipe()
	rig.Check(t, err)
	var waiting atomic.Bool
	var handler sync.WaitGroup
	defer handler.Wait()
	defer out.Close()
	handler.Go(func() {
		defer in.Close()
		for request := make([]byte, 1); ; waiting.Store(false) {
			if _, err := in.Read(request); err != nil {
				return
			}
		}
	})
	// Steps stand in for time: a look is due after each, and a request arrives if the last was seen.
	var steps, requests float64
	watched := watchedFile{file, func() {
		sender.poller.due.Store(0)
		if steps++; !waiting.Swap(true) {
			requests++
			_, err := out.Write([]byte{0})
			rig.Check(t, err)
		}
	}}
	conn := sender.NewConn(peer, nil)
	for range 25 {
		rig.Check(t, conn.WriteRange(watched, 0, size))
	}
	rig.Check(t, conn.Flush())
	return requests / steps
}

func TestATransferThatNeverBlocksLetsRequestsIn(t *testing.T) {
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	const size = 4 * largeBuffer
	file, sender := newFile(t, size), New(Options{StallTimeout: rig.Patience})
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	rig.Check(t, err)
	defer null.Close()
	for path, peer := range map[string]net.Conn{"sendfile": bottomless{null: null}, "copy": struct{ net.Conn }{bottomless{}}} {
		// On a busy machine the kernel can hold up the thread that polls, so the best try counts.
		const tries, enough = 100, 1.0 / 3
		best := 0.0
		for try := 0; try < tries && best < enough; try++ {
			best = max(best, seenShare(t, sender, file, size, peer))
		}
		if best < enough {
			t.Errorf("%s: requests were seen in %.2f of the steps", path, best)
		}
	}
	if left := sender.poller.transfers.Load(); left != 0 {
		t.Errorf("%d transfers are still counted", left)
	}
}
