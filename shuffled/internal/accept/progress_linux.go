package accept

import "golang.org/x/sys/unix"

func sendProgress(socket int) (taken uint64, waiting bool) {
	info, err := unix.GetsockoptTCPInfo(socket, unix.IPPROTO_TCP, unix.TCP_INFO)
	if err != nil {
		return 0, false
	}
	return info.Bytes_acked, info.Notsent_bytes > 0 || info.Unacked > 0
}
