// Package engine is a small MapReduce engine, and the example of how producer,
// shuffled, fetcher and recovery fit together.
//
// Each node runs a daemon, a worker, and a candidate for master. The worker runs
// each attempt in a process of its own. A node's name is its daemon's address,
// so the places that recovery lists for an output are the hosts to fetch from.
package engine

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"time"

	"github.com/shuffle/shuffle/recovery"
)

// The job's vertices.
const (
	Maps = iota
	Reduces
)

// The names under which the job must be registered with each daemon.
const (
	App  = "job"
	User = "rig"
)

const heartbeat = 50 * time.Millisecond

// Job is what every process is told.
type Job struct {
	// Dir stands for storage that all nodes share. It holds the results.
	Dir string
	// Input is a file of records, which every map reads.
	Input string
	// Filter keeps one record in a hundred. Without it the job sorts them all.
	Filter        bool
	Maps, Reduces int
	Secret        []byte

	// Copies says that the daemons have peers.
	Copies bool
	// CheckpointEvery turns checkpoints on, and with Copies the input index too.
	CheckpointEvery int
	SnapshotEvery   int
	NodeTimeout     time.Duration
	// Etcd is a server for the election. Without one, it is held in Dir.
	Etcd       string
	Candidates []string
}

// Finder returns a finder of the job's master.
func (j *Job) Finder() *recovery.Finder {
	return &recovery.Finder{Candidates: j.Candidates, Heartbeat: heartbeat}
}

// Node is where a process runs.
type Node struct {
	Address, LocalDir, StateDir string
}

// Process is one process of the engine: a candidate if it has no node, an
// attempt if it has one of those, and otherwise a worker.
type Process struct {
	Job     Job
	Node    Node
	Attempt recovery.Attempt
}

const processVariable = "RECOVERY_RIG_PROCESS"

// Command returns a command that runs this program again, as the process.
func (p *Process) Command(ctx context.Context) *exec.Cmd {
	description, _ := json.Marshal(p) // It is plain data.
	self, err := os.Executable()
	command := exec.CommandContext(ctx, self)
	command.Env, command.Err = append(os.Environ(), processVariable+"="+string(description)), err
	return command
}

// Main does not return if the program was started by [Process.Command].
func Main() {
	description := os.Getenv(processVariable)
	if description == "" {
		return
	}
	var p Process
	ctx, err := context.Background(), json.Unmarshal([]byte(description), &p)
	switch {
	case err != nil:
	case p.Node == Node{}:
		err = p.stand(ctx)
	case p.Attempt == recovery.Attempt{}:
		err = p.work(ctx)
	case p.Attempt.Vertex == Maps:
		err = p.runMap(ctx)
	default:
		err = p.runReduce(ctx)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
	os.Exit(0)
}

// call and handle are the whole transport: JSON over HTTP.
func call[Reply any](ctx context.Context, address, route string, request any) (reply Reply, err error) {
	body, _ := json.Marshal(request) // It is plain data.
	post, err := http.NewRequestWithContext(ctx, http.MethodPost, "http://"+address+route, bytes.NewReader(body))
	if err != nil {
		return reply, err
	}
	response, err := http.DefaultClient.Do(post)
	if err != nil {
		return reply, err
	}
	defer response.Body.Close()
	if body, err = io.ReadAll(response.Body); err != nil {
		return reply, err
	}
	if response.StatusCode != http.StatusOK {
		return reply, fmt.Errorf("%s: %s", address, bytes.TrimSpace(body))
	}
	return reply, json.Unmarshal(body, &reply)
}

func handle[Request, Reply any](answer func(Request) (Reply, error)) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		var request Request
		var reply Reply
		err := json.NewDecoder(r.Body).Decode(&request)
		if err == nil {
			reply, err = answer(request)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		_ = json.NewEncoder(w).Encode(reply) // The caller asks again.
	}
}
