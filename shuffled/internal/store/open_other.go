//go:build !linux

package store

import "golang.org/x/sys/unix"

const searchOnly = unix.O_RDONLY

func openBeneath(root, name string, flags int) (int, error) {
	return openByWalking(root, name, flags)
}
