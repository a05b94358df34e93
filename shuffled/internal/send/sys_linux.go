package send

import "golang.org/x/sys/unix"

const haveSendfile = true

// Advice that fails changes nothing but speed, so its errors are dropped.

func adviseWillNeed(fd int, offset, length int64) {
	_ = unix.Fadvise(fd, offset, length, unix.FADV_WILLNEED)
}

func adviseDontNeed(fd int, offset, length int64) {
	_ = unix.Fadvise(fd, offset, length, unix.FADV_DONTNEED)
}
