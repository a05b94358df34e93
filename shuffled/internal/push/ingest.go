package push

import (
	"context"
	"errors"
	"fmt"
	"net"

	"github.com/shuffle/shuffle/internal/pushwire"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/internal/observe"
)

// outcome is the answer to a push.
type outcome struct {
	statuses []byte
	worst    pushwire.Status
	cause    string
}

// note makes an entry's status at least this bad.
func (o *outcome) note(i int, status pushwire.Status, cause string) {
	o.statuses[i] = max(o.statuses[i], byte(status))
	if status > o.worst {
		o.worst, o.cause = status, cause
	}
}

// answerPush stores a push while the replica does. The whole of it is forwarded, whatever
// becomes of each batch here: a copy may hold extras, but must lack nothing acknowledged.
func (s *session) answerPush(t *tenant, body []byte) ([]byte, error) {
	if err := s.push.Parse(body); err != nil {
		return nil, err
	}
	defer clear(s.push.Entries) // They would keep a large frame alive.
	s.mu.Lock()
	target, replicas := t.shuffles[s.push.Shuffle], t.replicas
	s.mu.Unlock()

	var forwarded chan struct{}
	var theirs []byte
	var failure error
	if s.origin == fromClient && s.push.Replica != "" {
		forwarded = make(chan struct{})
		go func() {
			defer close(forwarded)
			theirs, failure = replicas.Call(s.life, s.push.Replica, replicaTimeout, pushwire.OpPush, body)
		}()
	}
	out := s.storeAll(target)
	if forwarded != nil {
		<-forwarded
		s.addReplica(&out, theirs, failure)
	}
	return append(out.statuses, out.cause...), nil
}

func (s *session) storeAll(target *shuffle) outcome {
	out := outcome{statuses: make([]byte, len(s.push.Entries))}
	var batches, bytes int64
	draining := s.draining()
	for i, entry := range s.push.Entries {
		status, cause := s.storeOne(target.find(entry.Location), entry.Batch, draining)
		if out.note(i, status, cause); status <= pushwire.SoftSplit {
			batches, bytes = batches+1, bytes+int64(len(entry.Batch))
		}
	}
	s.batches.Add(batches)
	s.bytes.Add(bytes)
	return out
}

func (s *session) storeOne(l *location, batch []byte, draining bool) (_ pushwire.Status, cause string) {
	if draining {
		return pushwire.HardSplit, errDraining.Error()
	}
	if l == nil {
		return pushwire.HardSplit, errClosed.Error()
	}
	if disk := l.path.Disk.Status(); disk.State != control.DiskOK {
		return pushwire.HardSplit, disk.Path + ": " + disk.Cause
	}
	size, err := l.append(batch)
	switch s.check(l, err); {
	case errors.Is(err, errClosed):
		return pushwire.HardSplit, err.Error()
	case err != nil:
		return pushwire.Failed, err.Error()
	case size >= l.splitSize:
		return pushwire.SoftSplit, ""
	}
	return pushwire.Stored, ""
}

// addReplica makes each status the worse of the two copies'.
func (s *session) addReplica(out *outcome, theirs []byte, err error) {
	entries := len(out.statuses)
	if err == nil && len(theirs) < entries {
		err = errors.New("its answer lacks some batches' statuses")
	}
	if err != nil {
		err = fmt.Errorf("replica %s: %w", s.push.Replica, err)
		s.report(observe.KindReplica, err)
		cause := err.Error()
		for i := range entries {
			out.note(i, pushwire.ReplicaFailed, cause)
		}
		return
	}
	cause := fmt.Sprintf("replica %s: %s", s.push.Replica, theirs[entries:])
	for i, status := range theirs[:entries] {
		out.note(i, min(pushwire.Status(status), pushwire.ReplicaFailed), cause)
	}
}

// dialReplica reaches only members of the cluster, whatever address a client names.
func (f *Frontend) dialReplica(ctx context.Context, address string) (net.Conn, error) {
	cluster := f.cfg.Cluster
	if cluster == nil {
		return nil, errors.New("this daemon has no peers")
	}
	if member, _ := cluster.Member(address); member == cluster.Self() {
		return nil, errors.New("that is this daemon")
	}
	conn, err := cluster.Dial(ctx, address, Protocol)
	if err != nil {
		return nil, err
	}
	return conn.Conn, nil
}
