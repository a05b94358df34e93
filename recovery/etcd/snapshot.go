package etcd

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/shuffle/shuffle/recovery"
)

const (
	listVersion = 1
	// By default etcd takes 1.5 MiB and 128 operations in a request.
	maxPiece       = 256 << 10
	maxRequestSize = 1 << 20
	maxRequestOps  = 100
)

func (t *term) folder() string              { return t.Prefix + "/snapshot/" }
func (t *term) listKey() string             { return t.folder() + "list" }
func (t *term) pieceKey(hash []byte) string { return t.folder() + hex.EncodeToString(hash) }

func (t *term) Load(ctx context.Context) ([]byte, error) {
	reply, err := t.commit(ctx, clientv3.OpGet(t.folder(), clientv3.WithPrefix()))
	if err != nil {
		return nil, err
	}
	stored := map[string][]byte{}
	for _, kv := range reply.Responses[0].GetResponseRange().Kvs {
		stored[string(kv.Key)] = kv.Value
	}
	list, found := stored[t.listKey()]
	switch {
	case !found:
		return nil, nil
	case len(list) > 0 && list[0] != listVersion:
		return nil, fmt.Errorf("%w: %s has version %d, and this release reads version %d", recovery.ErrSnapshot, t.listKey(), list[0], listVersion)
	case len(list)%sha256.Size != 1:
		return nil, fmt.Errorf("%w: %s is damaged", recovery.ErrSnapshot, t.listKey())
	}
	var snapshot []byte
	for hash := range slices.Chunk(list[1:], sha256.Size) {
		piece := stored[t.pieceKey(hash)]
		if sha256.Sum256(piece) != [sha256.Size]byte(hash) {
			return nil, fmt.Errorf("%w: %s is missing or damaged", recovery.ErrSnapshot, t.pieceKey(hash))
		}
		snapshot = append(snapshot, piece...)
	}
	return snapshot, nil
}

// Save writes the pieces that etcd lacks, then the list, which is the moment
// at which the snapshot changes, and then deletes the pieces left over.
func (t *term) Save(ctx context.Context, parts [][]byte) error {
	// A request of an earlier save that timed out may yet arrive. Taking a new
	// turn voids it, so that it cannot delete a piece that this save counts on.
	turnKey := t.Prefix + "/turn"
	reply, err := t.commit(ctx, clientv3.OpPut(turnKey, ""), clientv3.OpGet(t.folder(), clientv3.WithPrefix(), clientv3.WithKeysOnly()))
	if err != nil {
		return err
	}
	myTurn := []clientv3.Cmp{clientv3.Compare(clientv3.ModRevision(turnKey), "=", reply.Header.Revision)}
	var stored []string
	for _, kv := range reply.Responses[1].GetResponseRange().Kvs {
		stored = append(stored, string(kv.Key))
	}
	for ops := t.changes(stored, parts); len(ops) > 0; {
		n := fitInRequest(ops)
		if reply, err = t.commit(ctx, clientv3.OpTxn(myTurn, ops[:n], nil)); err != nil {
			return err
		}
		if !reply.Responses[0].GetResponseTxn().Succeeded {
			return errors.New("an earlier save interrupted this one")
		}
		ops = ops[n:]
	}
	return nil
}

// changes lists the operations that turn the stored keys, which are sorted, into a snapshot.
func (t *term) changes(stored []string, parts [][]byte) (ops []clientv3.Op) {
	list, used := []byte{listVersion}, map[string]bool{t.listKey(): true}
	for _, part := range parts {
		for piece := range slices.Chunk(part, maxPiece) {
			hash := sha256.Sum256(piece)
			key := t.pieceKey(hash[:])
			if _, have := slices.BinarySearch(stored, key); !have && !used[key] {
				ops = append(ops, clientv3.OpPut(key, string(piece)))
			}
			list, used[key] = append(list, hash[:]...), true
		}
	}
	ops = append(ops, clientv3.OpPut(t.listKey(), string(list)))
	for _, key := range stored {
		if !used[key] {
			ops = append(ops, clientv3.OpDelete(key))
		}
	}
	return ops
}

// fitInRequest returns how many of the operations go in one request, at least one.
func fitInRequest(ops []clientv3.Op) int {
	var size int
	for n, op := range ops {
		if size += len(op.KeyBytes()) + len(op.ValueBytes()); n > 0 && size > maxRequestSize || n == maxRequestOps {
			return n
		}
	}
	return len(ops)
}
