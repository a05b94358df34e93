package server

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/shuffle/shuffle/internal/forksafe"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/accept"
	"github.com/shuffle/shuffle/shuffled/internal/spark"
	"github.com/shuffle/shuffle/shuffled/internal/spark/executors"
)

// SparkConfig holds the settings of the port for Spark. With the zero value, only
// an application that is registered through package control must authenticate,
// and any client may read the others' shuffle files.
type SparkConfig struct {
	// Authenticate serves no connection before its handshake. Secret and RequireAES imply it.
	Authenticate bool
	// Secret is spark.authenticate.secret, for every application without a secret of its own.
	Secret []byte
	// AESVersion must equal the clients' spark.network.crypto.authEngineVersion: 1, the default, or 2.
	AESVersion int
	// RequireAES refuses SASL, which leaves the traffic unencrypted.
	RequireAES bool
	// NoTLS exempts the port from Config.TLSCert. Spark 3.5 cannot use TLS.
	NoTLS bool
	// SweepAfter deletes the files of an application that has neither made a
	// request nor written a file for this long. By default none are deleted.
	SweepAfter time.Duration
}

func (c SparkConfig) authenticates() bool { return c.Authenticate || c.RequireAES || len(c.Secret) > 0 }

// sparkPort is the port for Spark and what lies behind it.
type sparkPort struct {
	accept.Port
	frontend *spark.Frontend

	stopTidying context.CancelFunc
	tidied      chan struct{}
}

// loadSpark reads the registered executors. It does so even if the port is off,
// so that an application that is removed meanwhile does not come back.
func (s *Server) loadSpark() (err error) {
	cfg := &s.cfg
	if v := cfg.Spark.AESVersion; v < 0 || v > 2 {
		return errors.New("the version of Spark's AES engine must be 1 or 2")
	}
	if cfg.Spark.SweepAfter < 0 {
		return errors.New("the time after which Spark's files are swept cannot be negative")
	}
	s.executors, err = executors.Load(executors.Config{
		State: s.state, Store: s.store, Apps: s.apps, Dirs: cfg.Dirs, StateDir: cfg.StateDir, Logger: cfg.Logger,
	})
	if err == nil {
		s.apps.BeforeRemove(s.executors.RemoveApp)
	}
	return err
}

func (s *Server) bindSpark() (err error) {
	cfg := &s.cfg
	if cfg.SparkListener == nil {
		if cfg.SparkListen == "" {
			return nil
		}
		if cfg.SparkListener, err = forksafe.Listen(cfg.SparkListen); err != nil {
			return err
		}
	}
	settings := spark.Config{
		Executors: s.executors, Apps: s.apps, Store: s.store, Sender: s.sender, Failures: s.failures,
		Authenticate: cfg.Spark.authenticates(), SharedSecret: cfg.Spark.Secret,
		AESVersion: cmp.Or(cfg.Spark.AESVersion, 1), RequireAES: cfg.Spark.RequireAES,
		IdleTimeout: cfg.IdleTimeout, CheckOwner: cfg.CheckOwner,
	}
	if !cfg.Spark.NoTLS {
		settings.TLS = s.tls
	}
	frontend := spark.New(settings)
	// There is no Refuse, since Spark tries only four times: connections over the limit wait.
	s.spark = &sparkPort{frontend: frontend, Port: accept.Port{Listener: cfg.SparkListener, Serve: frontend.Serve, MaxConns: cfg.MaxConnections}}
	return nil
}

func (s *Server) serveSpark() {
	p := s.spark
	if p == nil {
		return
	}
	s.group.Add(&p.Port)
	ctx, cancel := context.WithCancel(context.Background())
	p.stopTidying, p.tidied = cancel, make(chan struct{})
	go func() {
		defer close(p.tidied)
		s.executors.Tidy(ctx, s.cfg.Spark.SweepAfter)
	}()
}

// stopSpark returns once nothing but connections uses the store, or ctx ends.
func (s *Server) stopSpark(ctx context.Context) error {
	if s.spark == nil {
		return nil
	}
	s.spark.stopTidying()
	select {
	case <-s.spark.tidied:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// SparkAddr returns the address of the port for Spark, or "" if that is off.
func (s *Server) SparkAddr() string {
	if s.spark == nil {
		return ""
	}
	return s.spark.Listener.Addr().String()
}

func (s *Server) addSparkStatus(status *control.Status) {
	if s.spark == nil {
		return
	}
	stats, cfg := s.spark.frontend.Stats(), s.cfg.Spark
	status.Protocols["spark"] = control.ProtocolStatus{
		Listen: s.SparkAddr(), Connections: s.group.Serving(&s.spark.Port),
		Requests: stats.Requests, Segments: stats.Blocks, Bytes: stats.Bytes, Errors: stats.Errors, Latency: stats.Latency,
	}
	status.Spark = &control.SparkStatus{
		Executors: s.executors.Count(), Authenticate: cfg.authenticates(), SharedSecret: len(cfg.Secret) > 0,
		AESVersion: cmp.Or(cfg.AESVersion, 1), RequireAES: cfg.RequireAES, TLS: s.tls != nil && !cfg.NoTLS,
	}
}
