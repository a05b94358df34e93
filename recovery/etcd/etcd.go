// Package etcd elects a job's master and keeps its snapshots in etcd 3.4 or
// later. It is apart from package recovery so that only engines which use etcd
// link its client.
//
// The keys of a job, beneath its prefix:
//
//	candidates/LEASE  the queue of candidates; the oldest is the master
//	epoch             written once in each term, so that its version is the epoch
//	turn              written at the start of each save
//	snapshot/list     a version byte, and the SHA-256 of each piece in order
//	snapshot/HASH     a piece
package etcd

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"
	"go.etcd.io/etcd/client/v3/concurrency"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/shuffle/shuffle/recovery"
)

// Election is a [recovery.Election] across machines.
type Election struct {
	// Client is the connection to etcd. It stays the caller's to close.
	Client *clientv3.Client
	// Prefix is a folder of keys for this job alone, such as /jobs/42. Delete
	// it once the job's result has been read.
	Prefix string
	// Lease is how long a master may be dead, paused or cut off before it is
	// replaced, in whole seconds. The default is 2 s, the least that etcd grants
	// with its own default settings. A master may then not outlast the election
	// of a new leader in etcd, which takes about as long.
	Lease time.Duration
}

// Campaign implements [recovery.Election].
func (e Election) Campaign(ctx context.Context) (recovery.Term, error) {
	e.Prefix, e.Lease = strings.TrimSuffix(e.Prefix, "/"), cmp.Or(e.Lease, 2*time.Second)
	if e.Client == nil || e.Prefix == "" || e.Lease < 0 || e.Lease%time.Second != 0 {
		return nil, fmt.Errorf("%w: an election in etcd needs a client, a prefix, and a lease in whole seconds", recovery.ErrConfig)
	}
	for {
		t, err := e.stand(ctx)
		switch {
		case err == nil:
			return t, nil
		case ctx.Err() != nil:
			return nil, context.Cause(ctx)
		case isPassing(err):
			time.Sleep(retryPause)
		case !errors.Is(err, recovery.ErrDeposed):
			return nil, fmt.Errorf("campaigning in etcd: %w", err)
		}
	}
}

const retryPause = 50 * time.Millisecond

// isPassing reports whether an error is one that etcd gives while it replaces a member or its leader.
func isPassing(err error) bool {
	var known rpctypes.EtcdError
	return status.Code(err) == codes.Unavailable || errors.As(err, &known) && known.Code() == codes.Unavailable
}

// stand joins the queue and waits for its head. It returns ErrDeposed if the
// candidate's lease lapses first.
func (e Election) stand(ctx context.Context) (*term, error) {
	seconds := int(e.Lease / time.Second)
	lease, err := e.Client.Grant(ctx, int64(seconds))
	if err != nil {
		return nil, err
	}
	session, err := concurrency.NewSession(e.Client, concurrency.WithLease(lease.ID), concurrency.WithTTL(seconds))
	if err != nil {
		return nil, err
	}
	t := &term{Election: e, session: session, place: concurrency.NewMutex(session, e.Prefix+"/candidates")}
	if err := t.begin(ctx); err != nil {
		if errors.Is(err, concurrency.ErrSessionExpired) || errors.Is(err, rpctypes.ErrLeaseNotFound) {
			err = recovery.ErrDeposed
		}
		_ = t.Close() // The lease lapses by itself if etcd is out of reach.
		return nil, err
	}
	return t, nil
}

type term struct {
	Election
	session *concurrency.Session
	place   *concurrency.Mutex
	epoch   recovery.Epoch
}

func (t *term) begin(ctx context.Context) error {
	// Lock tidies up without a deadline when it is cancelled, and so hangs for
	// as long as etcd is out of reach. It is left to end by itself.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	locked := make(chan error, 1)
	go func() { locked <- t.place.Lock(ctx) }()
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-t.Lost():
		return recovery.ErrDeposed
	case err := <-locked:
		if err != nil {
			return err
		}
	}
	// The key holds the term's name, so that a repeated request skips no epoch.
	key, name := t.Prefix+"/epoch", t.place.Key()
	begun := []clientv3.Cmp{clientv3.Compare(clientv3.Value(key), "=", name)}
	reply, err := t.commit(ctx, clientv3.OpTxn(begun, nil, []clientv3.Op{clientv3.OpPut(key, name)}), clientv3.OpGet(key))
	if err == nil {
		t.epoch = recovery.Epoch(reply.Responses[1].GetResponseRange().Kvs[0].Version)
	}
	return err
}

// commit runs operations in one transaction, if this term is still the current
// one. It outlasts a change of etcd's leader, so they may be run more than once.
func (t *term) commit(ctx context.Context, ops ...clientv3.Op) (*clientv3.TxnResponse, error) {
	for {
		reply, err := t.Client.Txn(ctx).If(t.place.IsOwner()).Then(ops...).Commit()
		if err == nil && !reply.Succeeded {
			return nil, errLapsed
		} else if !isPassing(err) {
			return reply, err
		}
		select {
		case <-t.Lost():
			return nil, errLapsed
		case <-time.After(retryPause):
		}
	}
}

var errLapsed = fmt.Errorf("%w: its lease in etcd has lapsed", recovery.ErrDeposed)

func (t *term) Epoch() recovery.Epoch { return t.epoch }
func (t *term) Lost() <-chan struct{} { return t.session.Done() }

func (t *term) Close() error {
	select {
	case <-t.Lost():
		return nil // There is no lease left to give up.
	default:
		return t.session.Close()
	}
}
