package push_test

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
)

const smallDiskVariable = "PUSH_TEST_SMALL_DISK"

// wantSmallDisk gives a daemon a mount namespace, so that its disk goes when it does.
func wantSmallDisk(_ *testing.T, process *exec.Cmd) {
	process.Env = append(process.Env, smallDiskVariable+"=1")
	process.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if uid := os.Getuid(); uid != 0 {
		process.SysProcAttr.Cloneflags = syscall.CLONE_NEWUSER
		process.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: uid, Size: 1}}
		process.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
}

func mountSmallDisk(dir string) error {
	if os.Getenv(smallDiskVariable) == "" {
		return nil
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=16m"); err != nil {
		return fmt.Errorf("mount: %w", err)
	}
	return nil
}
