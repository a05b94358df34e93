package server

import (
	"context"

	"github.com/valyala/fasthttp"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/accept"
	"github.com/shuffle/shuffle/shuffled/internal/hadoop"
	"github.com/shuffle/shuffle/shuffled/internal/push"
	"github.com/shuffle/shuffle/shuffled/internal/send"
)

// loadPush comes after joinCluster, and before any port is served.
func (s *Server) loadPush() {
	s.push = push.New(push.Config{
		Apps: s.apps, Store: s.store, Failures: s.failures, Cluster: s.cluster,
		BufferBytes: s.cfg.PushBufferBytes, IdleTimeout: s.cfg.IdleTimeout,
	})
}

// routePush lets a port be bound before there is a front end.
func (s *Server) routePush(ctx *fasthttp.RequestCtx, accepted *accept.Conn, conn *send.Conn) bool {
	return s.push.Handle(ctx, accepted, conn)
}

// stopPush commits the open locations, unless ctx ends first.
func (s *Server) stopPush(ctx context.Context) error {
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.push.Close()
	}()
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *Server) addPushStatus(status *control.Status) {
	if pushed, used := s.push.Status(); used {
		pushed.Listen = s.addr(hadoop.Hadoop)
		status.Protocols[push.Protocol] = pushed
	}
}
