package send

import "golang.org/x/sys/unix"

const haveSendfile = true

// Advice that fails changes nothing but speed, so its errors are dropped.

func adviseWillNeed(fd int, offset, length int64) {
	// The kernel cuts each request down to the device's own window, which is at least this.
	const step = 128 << 10
	for end := offset + length; offset < end; offset += step {
		_ = unix.Fadvise(fd, offset, min(step, end-offset), unix.FADV_WILLNEED)
	}
}

func adviseDontNeed(fd int, offset, length int64) {
	_ = unix.Fadvise(fd, offset, length, unix.FADV_DONTNEED)
}
