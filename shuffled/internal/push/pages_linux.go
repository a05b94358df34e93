package push

import "golang.org/x/sys/unix"

// preferHugePages matters because each small batch goes to another place in the slab.
func preferHugePages(slab []byte) { _ = unix.Madvise(slab, unix.MADV_HUGEPAGE) }
