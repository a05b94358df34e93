package send

import (
	"io"
	"net"
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

// cachedBytes returns how much of the file is in the page cache.
func cachedBytes(t *testing.T, file *testFile) int {
	mapping, err := unix.Mmap(file.fd, 0, len(file.data), unix.PROT_READ, unix.MAP_SHARED)
	rig.Check(t, err)
	pages := make([]byte, len(mapping)/os.Getpagesize())
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapping[0])), uintptr(len(mapping)), uintptr(unsafe.Pointer(&pages[0])))
	rig.Check(t, unix.Munmap(mapping))
	if errno != 0 {
		t.Skipf("mincore: %v", errno)
	}
	var cached int
	for _, page := range pages {
		cached += int(page&1) * os.Getpagesize()
	}
	return cached
}

// coldFile returns a file that is not cached, and for which the kernel does no read-ahead of its own.
func coldFile(t *testing.T) *testFile {
	file := newFile(t, 4<<20)
	rig.Check(t, file.Sync())
	rig.Check(t, unix.Fadvise(file.fd, 0, 0, unix.FADV_DONTNEED))
	rig.Check(t, unix.Fadvise(file.fd, 0, 0, unix.FADV_RANDOM))
	if cachedBytes(t, file) > 0 {
		t.Skip("this filesystem keeps its files in memory")
	}
	return file
}

func TestDropBehindEmptiesThePageCache(t *testing.T) {
	for _, drop := range []bool{false, true} {
		file := coldFile(t)
		received(t, New(Options{StallTimeout: rig.Patience, DropBehind: drop}), false, func(conn *Conn) {
			rig.Check(t, conn.WriteRange(file, 0, int64(len(file.data))))
		})
		if cached := cachedBytes(t, file); (cached < len(file.data)/2) != drop {
			t.Errorf("with drop-behind %t, %d bytes stay cached", drop, cached)
		}
	}
}

func TestReadAheadRunsInFrontOfTheReader(t *testing.T) {
	const readAhead = 2 << 20
	file := coldFile(t)
	server, client := net.Pipe() // It holds nothing, so the sender stops after one buffer.
	defer client.Close()
	done := make(chan error, 1)
	go func() {
		conn := New(Options{StallTimeout: rig.Patience, ReadAhead: readAhead}).NewConn(server, nil)
		done <- conn.WriteRange(file, 0, int64(len(file.data)))
		server.Close()
	}()
	rig.Eventually(t, "the window is cached", func() bool { return cachedBytes(t, file) == readAhead })
	_, err := io.Copy(io.Discard, client)
	rig.Check(t, err)
	rig.Check(t, <-done)
}
