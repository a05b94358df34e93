package recovery_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/shuffle/shuffle/recovery"
	"github.com/shuffle/shuffle/recovery/internal/electiontest"
)

func TestDirectory(t *testing.T) {
	electiontest.Run(t, func(t *testing.T) recovery.Election {
		return recovery.Directory{Path: filepath.Join(t.TempDir(), "job"), Lease: time.Hour}
	})
}

func TestAMasterThatRenewsKeepsItsDirectory(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		election := recovery.Directory{Path: t.TempDir()}
		electiontest.Win(t, election)
		ctx, cancel := context.WithTimeout(t.Context(), 10*time.Second)
		defer cancel()
		if _, err := election.Campaign(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatalf("five leases on, a rival's campaign gave %v", err)
		}
	})
}

func TestAMasterThatDoesNotRenewIsFenced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		slow := electiontest.Win(t, recovery.Directory{Path: dir, Lease: time.Minute})
		electiontest.Save(t, slow, []byte("old"))
		successor := electiontest.Win(t, recovery.Directory{Path: dir})
		electiontest.WantSnapshot(t, successor, []byte("old"))
		electiontest.WantFenced(t, slow, successor)
		if left, _ := filepath.Glob(filepath.Join(dir, "*")); len(left) != 3 {
			t.Errorf("want two epochs and one snapshot, got %q", left)
		}
	})
}

const masterDirVariable = "RECOVERY_TEST_MASTER_DIR"

// TestMasterProcess is the child of startMaster. It saves once, and again for each line of input.
func TestMasterProcess(t *testing.T) {
	dir := os.Getenv(masterDirVariable)
	if dir == "" {
		t.Skip("it runs only as a child")
	}
	term := electiontest.Win(t, recovery.Directory{Path: dir})
	for input, more := bufio.NewScanner(os.Stdin), true; more; more = input.Scan() {
		fmt.Println(term.Save(t.Context(), [][]byte{[]byte("child")}))
	}
}

// startMaster returns a process that is the master, and a function that makes it save.
func startMaster(t *testing.T, dir string) (_ *os.Process, save func() string) {
	child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestMasterProcess$")
	child.Env = append(os.Environ(), masterDirVariable+"="+dir)
	input, inErr := child.StdinPipe()
	pipe, outErr := child.StdoutPipe()
	if err := errors.Join(inErr, outErr, child.Start()); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = child.Wait() })
	output := bufio.NewScanner(pipe)
	if output.Scan(); output.Text() != "<nil>" {
		t.Fatalf("the child's first save gave %q", output.Text())
	}
	return child.Process, func() string {
		fmt.Fprintln(input)
		output.Scan()
		return output.Text()
	}
}

func TestAKilledMasterIsReplacedWithoutWaitingForItsLease(t *testing.T) {
	dir := t.TempDir()
	master, _ := startMaster(t, dir)
	if err := master.Kill(); err != nil {
		t.Fatal(err)
	}
	electiontest.WantSnapshot(t, electiontest.Win(t, recovery.Directory{Path: dir, Lease: time.Hour}), []byte("child"))
}

func TestAPausedMasterIsReplacedAndFenced(t *testing.T) {
	dir := t.TempDir()
	master, save := startMaster(t, dir)
	if err := master.Signal(syscall.SIGSTOP); err != nil {
		t.Fatal(err)
	}
	successor := electiontest.Win(t, recovery.Directory{Path: dir, Lease: 400 * time.Millisecond})
	electiontest.Save(t, successor, []byte("parent"))
	if err := master.Signal(syscall.SIGCONT); err != nil {
		t.Fatal(err)
	}
	if got, want := save(), "this master has been deposed: epoch 2 has begun"; got != want {
		t.Errorf("the woken master's save gave %q, want %q", got, want)
	}
	electiontest.WantSnapshot(t, successor, []byte("parent"))
}
