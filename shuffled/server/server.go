// Package server is the shuffled daemon as a library, for an engine or a test
// to embed. Applications are registered through package control.
package server

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"sync"
	"syscall"
	"time"

	"github.com/shuffle/shuffle/internal/forksafe"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/accept"
	"github.com/shuffle/shuffle/shuffled/internal/admin"
	"github.com/shuffle/shuffle/shuffled/internal/adminsock"
	"github.com/shuffle/shuffle/shuffled/internal/apps"
	"github.com/shuffle/shuffle/shuffled/internal/certs"
	"github.com/shuffle/shuffle/shuffled/internal/cleanup"
	"github.com/shuffle/shuffle/shuffled/internal/engine"
	"github.com/shuffle/shuffle/shuffled/internal/hadoop"
	"github.com/shuffle/shuffle/shuffled/internal/monitor"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
	"github.com/shuffle/shuffle/shuffled/internal/peers"
	"github.com/shuffle/shuffle/shuffled/internal/push"
	"github.com/shuffle/shuffle/shuffled/internal/replica"
	"github.com/shuffle/shuffle/shuffled/internal/send"
	"github.com/shuffle/shuffle/shuffled/internal/spark/executors"
	"github.com/shuffle/shuffle/shuffled/internal/state"
	"github.com/shuffle/shuffle/shuffled/internal/store"
)

const (
	// spareDescriptors are kept from connections and files, for the admin socket, the status port, the state and the runtime.
	spareDescriptors = 32 + monitor.MaxConns
	// crowdedStallRatio shortens the stall timeout while other clients have no room to connect.
	crowdedStallRatio = 30
	// cutTimeout is how long handlers get to end once their connections are closed.
	cutTimeout = 5 * time.Second
	// sealTimeout is how long pushed data then gets to reach the disks.
	sealTimeout = 20 * time.Second
)

// Server is a running daemon.
type Server struct {
	cfg     Config
	started time.Time
	tls     *tls.Config
	state   *state.DB
	store   *store.Store
	apps    *apps.Registry
	sender  *send.Sender
	group   *accept.Group
	ports   map[hadoop.Dialect]*port

	executors *executors.Registry
	spark     *sparkPort // nil if it is off

	cluster *peers.Cluster  // nil without peers
	copies  *replica.Keeper // nil without peers

	admin     *http.Server
	adminLoop sync.WaitGroup

	statusListener net.Listener // nil if the port is off
	monitor        *http.Server

	failures     *observe.Failures
	history      observe.History
	cleaner      *cleanup.Cleaner
	engine       *engine.Frontend
	push         *push.Frontend
	stopWatching context.CancelFunc
	watched      chan struct{}

	stopAccepting func()
	close         func() error
}

// port is a data port and the front end behind it.
type port struct {
	accept.Port
	frontend *hadoop.Frontend
}

// Start loads the stored registrations, and returns once the daemon listens.
func Start(cfg Config) (*Server, error) {
	s := &Server{cfg: cfg, started: time.Now(), ports: map[hadoop.Dialect]*port{}}
	if err := s.start(); err != nil {
		for _, listener := range []net.Listener{s.cfg.Listener, s.cfg.TezListener, s.cfg.SparkListener, s.statusListener} {
			if listener != nil {
				listener.Close()
			}
		}
		if s.store != nil {
			s.store.Close()
		}
		if s.state != nil {
			s.state.Close()
		}
		return nil, err
	}
	return s, nil
}

func (s *Server) start() error {
	cfg := &s.cfg
	if err := cfg.validate(); err != nil {
		return err
	}
	descriptors, err := descriptorLimit()
	if err != nil {
		return err
	}
	cfg.applyDefaults(descriptors)
	s.failures = observe.NewFailures(cfg.Logger)
	if err := s.load(); err != nil {
		return err
	}
	if err := s.loadSpark(); err != nil {
		return err
	}
	if err := s.loadCleanup(); err != nil {
		return err
	}
	s.sender = send.New(send.Options{StallTimeout: cfg.StallTimeout, ReadAhead: cfg.ReadAhead, DropBehind: cfg.DropBehind})
	if err := s.bind(hadoop.Hadoop, cfg.Listen, &cfg.Listener); err != nil {
		return err
	}
	if err := s.bind(hadoop.Tez, cfg.TezListen, &cfg.TezListener); err != nil {
		return err
	}
	if err := s.bindSpark(); err != nil {
		return err
	}
	if err := s.joinCluster(); err != nil {
		return err
	}
	s.loadPush()
	if err := s.bindStatus(); err != nil {
		return err
	}
	adminListener, err := adminsock.Listen(cfg.StateDir)
	if err != nil {
		return fmt.Errorf("admin socket: %w", err)
	}

	// Connections wait rather than take the descriptors that their files will need.
	s.group = accept.NewGroup(accept.Config{
		MaxConns: max(descriptors-s.store.MaxDescriptors()-spareDescriptors, 1),
		Patience: max(cfg.StallTimeout/crowdedStallRatio, time.Second), Failures: s.failures,
	})
	for _, p := range s.ports {
		s.group.Add(&p.Port)
	}
	s.serveSpark()
	s.stopAccepting, s.close = sync.OnceFunc(s.group.StopAccepting), sync.OnceValue(s.release)
	s.watch()
	s.serveStatus()
	s.admin = admin.NewServer(s.adminConfig())
	s.adminLoop.Go(func() {
		if err := s.admin.Serve(adminListener); !errors.Is(err, http.ErrServerClosed) {
			cfg.Logger.Error("the admin socket failed", "error", err)
		}
	})
	return nil
}

// load reads all that the daemon needs from disk.
func (s *Server) load() (err error) {
	cfg := &s.cfg
	if files := (certs.Files{Cert: cfg.TLSCert, Key: cfg.TLSKey, ClientCA: cfg.TLSClientCA}); files != (certs.Files{}) {
		if s.tls, err = certs.ServerConfig(files, cfg.Logger); err != nil {
			return err
		}
	}
	if s.state, err = state.Open(cfg.StateDir); err != nil {
		return err
	}
	s.store, err = store.Open(store.Config{Dirs: cfg.Dirs, CacheBytes: cfg.IndexCacheBytes, MaxOpenFiles: cfg.MaxOpenFiles, Logger: cfg.Logger})
	if err != nil {
		return err
	}
	s.apps, err = apps.Load(s.state, cfg.HMACAlgorithm, func(app *apps.App) {
		s.store.Forget(app.Dir)
		if s.push != nil {
			s.push.Forget(app)
		}
	})
	return err
}

// bind makes a dialect's port, from the listener if there is one and else from the address.
func (s *Server) bind(dialect hadoop.Dialect, address string, listener *net.Listener) (err error) {
	if *listener == nil {
		if address == "" {
			return nil
		}
		if *listener, err = forksafe.Listen(address); err != nil {
			return err
		}
	}
	bound, ok := (*listener).Addr().(*net.TCPAddr)
	if !ok {
		return fmt.Errorf("the %s socket is not a TCP socket", dialect)
	}
	frontend := hadoop.New(hadoop.Config{
		Dialect: dialect, Port: bound.Port, Apps: s.apps, Store: s.store, Sender: s.sender, Failures: s.failures,
		Post: s.engine.Handle, BodyLimit: s.engine.BodyLimit, Copies: s.cfg.Cluster.on(),
		TLS: s.tls, KeepAlive: s.cfg.KeepAlive, IdleTimeout: s.cfg.IdleTimeout, CheckOwner: s.cfg.CheckOwner, Other: s.routePush,
	})
	p := &port{frontend: frontend, Port: accept.Port{Listener: *listener, Serve: frontend.Serve, MaxConns: s.cfg.MaxConnections}}
	if dialect == hadoop.Hadoop { // Tez would rerun a task after a refusal.
		p.Refuse = frontend.Refuse
	}
	s.ports[dialect] = p
	return nil
}

func descriptorLimit() (int, error) {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return 0, os.NewSyscallError("getrlimit", err)
	}
	const plenty = 200_000 // below fasthttp's own bound on connections
	return int(min(limit.Cur, plenty)), nil
}

// Addr returns the address of Hadoop's dialect, or "" if that is off.
func (s *Server) Addr() string { return s.addr(hadoop.Hadoop) }

// TezAddr returns the address of Tez's dialect, or "" if that is off.
func (s *Server) TezAddr() string { return s.addr(hadoop.Tez) }

func (s *Server) addr(dialect hadoop.Dialect) string {
	if p := s.ports[dialect]; p != nil {
		return p.Listener.Addr().String()
	}
	return ""
}

// Shutdown stops accepting, lets the transfers under way finish, and closes the
// server. If ctx ends first it cuts them, and returns an error that wraps ctx's.
func (s *Server) Shutdown(ctx context.Context) error {
	s.stopAccepting()
	err := s.group.Drain(ctx)
	if err != nil {
		err = fmt.Errorf("transfers were cut short: %w", err)
	}
	return errors.Join(err, s.Close())
}

// Close cuts every connection and releases the ports and the state directory.
// It may be called again, and during a Shutdown.
func (s *Server) Close() error { return s.close() }

func (s *Server) release() error {
	s.stopAccepting()
	s.push.Stop()
	s.stopWatching() // A handler may be waiting for a delete.
	ctx, cancel := context.WithTimeout(context.Background(), cutTimeout)
	defer cancel()
	stuck := cmp.Or(s.group.Cut(ctx), s.stopSpark(ctx), s.stopWatch(ctx))
	sealing, cancelSealing := context.WithTimeout(context.Background(), sealTimeout)
	defer cancelSealing()
	stuck = cmp.Or(stuck, s.stopPush(sealing))
	if s.admin.Shutdown(ctx) != nil {
		s.admin.Close()
	}
	if s.monitor != nil {
		s.monitor.Close()
	}
	s.adminLoop.Wait()
	os.Remove(filepath.Join(s.cfg.StateDir, adminsock.Name))
	err := s.state.Close()
	if stuck != nil { // The store is still in use, so it stays.
		return errors.Join(errors.New("some reads have not returned: a disk may be hung"), err)
	}
	s.store.Close()
	return err
}

func (s *Server) status() control.Status {
	stored, sent := s.store.Stats(), s.sender.Stats()
	status := control.Status{
		Version:        admin.Version(),
		PID:            os.Getpid(),
		SupervisorPID:  s.cfg.SupervisorPID,
		Started:        s.started,
		TLS:            s.tls != nil,
		TLSClientCerts: s.cfg.TLSClientCA != "",
		CheckOwner:     s.cfg.CheckOwner,
		HMACAlgorithm:  cmp.Or(s.cfg.HMACAlgorithm, "HmacSHA1"),
		Apps:           len(s.apps.List()),
		Sent:           control.SentBytes(sent),
		IndexCache:     control.CacheStatus{Hits: stored.Hits, Misses: stored.Misses, Bytes: stored.CachedBytes},
		OpenFiles:      stored.OpenFiles,
	}
	for _, disk := range s.store.Disks() {
		status.Dirs = append(status.Dirs, disk.Path())
	}
	s.addProtocols(&status)
	s.addHealth(&status)
	return status
}
