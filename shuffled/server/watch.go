package server

import (
	"context"
	"maps"
	"runtime"
	"slices"
	"sync"
	"time"

	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/cleanup"
	"github.com/shuffle/shuffle/shuffled/internal/engine"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

// watch starts all that runs in the background.
func (s *Server) watch() {
	ctx, cancel := context.WithCancel(context.Background())
	s.stopWatching, s.watched = cancel, make(chan struct{})
	var loops sync.WaitGroup
	loops.Go(func() { s.cleaner.Run(ctx) })
	loops.Go(func() { s.history.Run(ctx, s.totals) })
	loops.Go(func() { s.push.Run(ctx) })
	if s.cluster != nil {
		loops.Go(func() { s.cluster.Run(ctx) })
		loops.Go(func() { s.copies.Run(ctx) })
	}
	go func() {
		loops.Wait()
		close(s.watched)
	}()
}

// stopWatch returns once no delete is in progress, or ctx ends.
func (s *Server) stopWatch(ctx context.Context) error {
	s.stopWatching()
	select {
	case <-s.watched:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// loadCleanup prepares for the leases and deletes, and starts probing the disks.
func (s *Server) loadCleanup() (err error) {
	cfg := &s.cfg
	s.store.Watch(store.WatchConfig{Reserve: cfg.DiskReserve, Interval: cfg.DiskProbeInterval, Timeout: cfg.DiskTimeout, Changed: s.diskChanged})
	s.cleaner, err = cleanup.New(cleanup.Config{
		Apps: s.apps, Store: s.store, Executors: s.executors, Failures: s.failures, Logger: cfg.Logger,
		Reachable: s.reachable,
	})
	s.engine = engine.New(s.apps, s.answer)
	return err
}

func (s *Server) diskChanged(disk control.DiskStatus) {
	if disk.State == control.DiskOK {
		s.cfg.Logger.Info("a local directory has recovered", "dir", disk.Path)
		return
	}
	s.failures.Report("a local directory is in trouble",
		control.Failure{Source: observe.SourceDisk, Kind: string(disk.State), Cause: disk.Path + ": " + disk.Cause})
}

func (s *Server) disks() (disks []control.DiskStatus) {
	for _, disk := range s.store.Disks() {
		disks = append(disks, disk.Status())
	}
	return disks
}

// totals returns the bytes sent and the failures so far.
func (s *Server) totals() (bytes, failures int64) {
	var status control.Status
	s.addProtocols(&status)
	for _, p := range status.Protocols {
		for kind, count := range p.Errors {
			if kind != "disconnected" { // That is routine.
				failures += count
			}
		}
	}
	sent := s.sender.Stats()
	return sent.Sendfile + sent.Gathered + sent.Copied, failures
}

func (s *Server) addProtocols(status *control.Status) {
	status.Protocols = map[string]control.ProtocolStatus{}
	for dialect, p := range s.ports {
		stats := p.frontend.Stats()
		status.Protocols[string(dialect)] = control.ProtocolStatus{
			Listen: s.addr(dialect), Connections: s.group.Serving(&p.Port),
			Requests: stats.Requests, Segments: stats.Segments, Bytes: stats.Bytes, Errors: stats.Errors, Latency: stats.Latency,
		}
	}
	s.addSparkStatus(status)
	s.addPushStatus(status)
}

func (s *Server) addHealth(status *control.Status) {
	status.NotReady, status.Disks, status.DiskReserve = s.notReady(), s.disks(), s.cfg.DiskReserve
	status.Applications, status.Cleanup = s.applications(), s.cleaner.Status()
	status.Failures, status.Throughput = s.failures.Recent(), s.history.Samples()
	if s.copies != nil {
		status.Cluster = s.copies.Status()
	}
	status.Process.Goroutines = runtime.NumGoroutine()
	status.Process.Panics, status.Process.Evictions = s.group.Incidents()
}

func (s *Server) applications() []control.AppStatus {
	byID := map[string]*control.AppStatus{}
	statusOf := func(id string) *control.AppStatus {
		if byID[id] == nil {
			byID[id] = &control.AppStatus{ID: id}
		}
		return byID[id]
	}
	for _, app := range s.apps.List() {
		status := statusOf(app.ID)
		status.User = app.User
		app.Usage.AddTo(status)
		if app.Lease() > 0 {
			status.LeaseEnds = time.Now().Add(s.apps.LeaseLeft(app))
		}
	}
	s.executors.Describe(statusOf)
	for _, t := range s.apps.Tombstones() {
		*statusOf(t.ID) = control.AppStatus{ID: t.ID, User: t.User, Deleting: true}
	}
	list := make([]control.AppStatus, 0, len(byID))
	for _, id := range slices.Sorted(maps.Keys(byID)) {
		list = append(list, *byID[id])
	}
	return list
}
