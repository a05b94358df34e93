package engine

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"syscall"
	"time"
)

// CrashFile is how the rig plans a task's death. It holds a record's number.
// The first attempt to get that far removes the file, and is killed.
func (j *Job) CrashFile(vertex, task int) string {
	return filepath.Join(j.Dir, fmt.Sprintf("crash-%d-%d", vertex, task))
}

// HoldFile keeps reduces from ending while it exists, so that a job cannot
// outrun the faults that the rig has planned for it.
func (j *Job) HoldFile() string { return filepath.Join(j.Dir, "hold") }

func (j *Job) awaitRelease() {
	for _, err := os.Stat(j.HoldFile()); err == nil; _, err = os.Stat(j.HoldFile()) {
		time.Sleep(heartbeat)
	}
}

type crash struct {
	file   string
	record int64
}

func (p *Process) plannedCrash() *crash {
	file := p.Job.CrashFile(p.Attempt.Vertex, p.Attempt.Task)
	text, _ := os.ReadFile(file) // Most tasks have none.
	record, err := strconv.ParseInt(string(text), 10, 64)
	if err != nil {
		record = math.MaxInt64
	}
	return &crash{file, record}
}

func (c *crash) at(record int64) {
	if record >= c.record {
		c.strike()
	}
}

func (c *crash) strike() {
	if c.record = math.MaxInt64; os.Remove(c.file) == nil {
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL)
		select {}
	}
}
