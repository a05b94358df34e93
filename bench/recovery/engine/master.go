package engine

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"path/filepath"
	"sync/atomic"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/shuffle/shuffle/recovery"
	"github.com/shuffle/shuffle/recovery/etcd"
)

// stand is a candidate for master, for as long as its process lives.
func (p *Process) stand(ctx context.Context) error {
	config := recovery.MasterConfig{
		Job: recovery.Config{
			Vertices: []recovery.Vertex{
				Maps:    {Name: "map", Tasks: p.Job.Maps},
				Reduces: {Name: "reduce", Tasks: p.Job.Reduces, Inputs: []int{Maps}, Overlap: 1},
			},
			Heartbeat: heartbeat, NodeTimeout: p.Job.NodeTimeout,
		},
		Election:      recovery.Directory{Path: filepath.Join(p.Job.Dir, "election")},
		SnapshotEvery: p.Job.SnapshotEvery,
		Logger:        slog.Default(),
	}
	if p.Job.Etcd != "" {
		client, err := clientv3.New(clientv3.Config{Endpoints: []string{p.Job.Etcd}})
		if err != nil {
			return err
		}
		config.Election = etcd.Election{Client: client, Prefix: p.Job.Dir}
	}

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return err
	}
	fmt.Println("listening on", listener.Addr())
	var routes atomic.Pointer[http.ServeMux]
	routes.Store(http.NewServeMux()) // A candidate has none until it is elected.
	go func() {
		panic(http.Serve(listener, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { routes.Load().ServeHTTP(w, r) })))
	}()

	for {
		master, err := recovery.Lead(ctx, config)
		if err != nil {
			return err
		}
		routes.Store(routesOf(master))
		if err := master.Wait(ctx); !errors.Is(err, recovery.ErrDeposed) {
			select {} // The job has ended, and workers and clients have yet to hear it.
		}
		_ = master.Close() // Its term has ended anyway.
	}
}

type outputsRequest struct {
	Vertex int
	Since  recovery.Cursor
}

type outputsReply struct {
	Outputs []recovery.Output
	Next    recovery.Cursor
}

// Status is what a client learns of the job.
type Status struct {
	// Master is the address that answered.
	Master string
	Epoch  recovery.Epoch
	Counts []recovery.Counts
	Done   bool
	Error  string
}

func routesOf(master *recovery.Master) *http.ServeMux {
	routes := http.NewServeMux()
	routes.Handle("/heartbeat", handle(master.Heartbeat))
	routes.Handle("/outputs", handle(func(request outputsRequest) (reply outputsReply, err error) {
		reply.Outputs, reply.Next, err = master.Outputs(request.Vertex, request.Since)
		return reply, err
	}))
	routes.Handle("/status", handle(func(struct{}) (Status, error) {
		ctx, cancel := context.WithTimeout(context.Background(), heartbeat/2)
		defer cancel()
		err := master.Wait(ctx)
		status := Status{Epoch: master.Epoch(), Counts: master.Counts(), Done: !errors.Is(err, context.DeadlineExceeded)}
		if errors.Is(err, recovery.ErrJobFailed) {
			status.Error = err.Error()
		} else if status.Done {
			return status, err
		}
		return status, nil
	}))
	return routes
}

// AskStatus asks the master, which waits a moment for the job to end.
func AskStatus(ctx context.Context, finder *recovery.Finder) (status Status, err error) {
	err = finder.Call(ctx, func(ctx context.Context, address string) (_ recovery.Epoch, err error) {
		status, err = call[Status](ctx, address, "/status", struct{}{})
		status.Master = address
		return status.Epoch, err
	})
	return status, err
}

// AskOutputs is [recovery.Master.Outputs], from another process.
func AskOutputs(ctx context.Context, finder *recovery.Finder, vertex int, since recovery.Cursor) ([]recovery.Output, recovery.Cursor, error) {
	var reply outputsReply
	err := finder.Call(ctx, func(ctx context.Context, address string) (_ recovery.Epoch, err error) {
		reply, err = call[outputsReply](ctx, address, "/outputs", outputsRequest{vertex, since})
		return reply.Next.Epoch, err
	})
	return reply.Outputs, reply.Next, err
}
