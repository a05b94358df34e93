//go:build !linux

package push

func preferHugePages([]byte) {}
