package server

import (
	"github.com/shuffle/shuffle/shuffled/internal/accept"
	"github.com/shuffle/shuffle/shuffled/internal/admin"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/replica"
	"github.com/shuffle/shuffle/shuffled/internal/spark"
)

// keepCopies gives the store its fallback, and has clients wait until that is ready.
func (s *Server) keepCopies() (err error) {
	cfg := &s.cfg.Cluster
	s.copies, err = replica.New(replica.Config{
		Cluster: s.cluster, State: s.state, StateDir: s.cfg.StateDir, Store: s.store, Apps: s.apps, Cleaner: s.cleaner,
		Spark:        &spark.Originals{Executors: s.executors, Apps: s.apps, CheckOwner: s.cfg.CheckOwner},
		Applications: s.applications, Reachable: s.reachable,
		Served: func() int64 {
			sent := s.sender.Stats()
			return sent.Sendfile + sent.Gathered + sent.Copied
		},
		Copies: cfg.Copies, Rate: cfg.CopyRate, Reserve: s.cfg.DiskReserve, CheckOwner: s.cfg.CheckOwner,
		Lease: cfg.CopyLease, ScanInterval: cfg.ScanInterval, ScrubInterval: cfg.ScrubInterval,
		Failures: s.failures,
	})
	if err != nil {
		return err
	}
	s.store.SetCopies(s.copies)
	s.executors.SetCopies(s.copies)
	hold := func(p *accept.Port) {
		serve := p.Serve
		p.Serve = func(conn *accept.Conn) {
			<-s.copies.Ready()
			serve(conn)
		}
	}
	for _, p := range s.ports {
		hold(&p.Port)
	}
	if s.spark != nil {
		hold(&s.spark.Port)
	}
	return nil
}

// reachable reports whether a renewal would get through now, directly or from a peer.
func (s *Server) reachable() bool {
	return !s.group.Stopping() && !s.group.Crowded() && (s.cluster == nil || s.cluster.HearsHalf())
}

// answer carries out an engine's call about its own application.
func (s *Server) answer(route, id string, app *apps.App, body []byte) (status int, reply []byte) {
	if s.copies != nil {
		return s.copies.Answer(route, id, app, body)
	}
	alone := replica.Alone{Store: s.store, Cleaner: s.cleaner, CheckOwner: s.cfg.CheckOwner, Address: s.Addr(), TezAddress: s.TezAddr()}
	return alone.Answer(route, id, app, body)
}

func (s *Server) adminConfig() admin.Config {
	cfg := admin.Config{Apps: s.apps, AddApp: s.apps.Add, RemoveApp: s.apps.Remove, Answer: s.answer, Status: s.status, Disks: s.disks, Logger: s.cfg.Logger}
	if s.copies != nil {
		cfg.AddApp, cfg.RemoveApp = s.copies.AddApp, s.copies.RemoveApp
		cfg.Drain, cfg.CancelDrain = s.copies.Drain, s.copies.CancelDrain
	}
	return cfg
}
