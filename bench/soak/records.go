package main

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"sync"

	"github.com/shuffle/shuffle/format"
)

type attemptID struct{ task, attempt int }

// recordSource makes the records of one attempt. Their keys are random, and long enough to be unique.
type recordSource struct {
	id     attemptID
	noise  *rand.ChaCha8
	random *rand.Rand
}

func newRecordSource(job uint64, id attemptID) recordSource {
	var seed [32]byte
	for i, n := range []uint64{job, uint64(id.task), uint64(id.attempt)} {
		binary.BigEndian.PutUint64(seed[8*i:], n)
	}
	noise := rand.NewChaCha8(seed)
	return recordSource{id, noise, rand.New(noise)}
}

// records returns a segment's worth, of about the given size.
func (s recordSource) records(size int, mayBeEmpty bool) (records []format.Record) {
	const keySize = 16
	if mayBeEmpty && s.random.IntN(10) == 0 {
		return nil
	}
	for left := size/2 + s.random.IntN(size); left > 0; {
		b := make([]byte, keySize+s.random.IntN(size/16))
		// The zeros at the end give the codecs something to do.
		_, _ = s.noise.Read(b[:max(keySize, len(b)*2/3)]) // It never fails.
		records, left = append(records, format.Record{Key: b[:keySize], Value: b[keySize:]}), left-len(b)
	}
	return records
}

// ledger compares what a consumer gets with what was produced. It relies on no
// checksum. Each task must be delivered whole, once, and from one attempt.
type ledger struct {
	mu      sync.Mutex
	owed    map[string]owedRecord // by key
	left    map[attemptID]int     // records not yet delivered
	chosen  map[int]int           // each task's attempt, once a record of it is delivered
	lastKey []byte
}

type owedRecord struct {
	from  attemptID
	value []byte
}

// expect enters the records that an attempt has for the consumer.
func (l *ledger) expect(from attemptID, records []format.Record) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.owed == nil {
		l.owed, l.left, l.chosen = map[string]owedRecord{}, map[attemptID]int{}, map[int]int{}
	}
	l.left[from] += len(records)
	for _, record := range records {
		l.owed[string(record.Key)] = owedRecord{from, record.Value}
	}
}

func (l *ledger) deliver(record format.Record, sorted bool) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	want, owed := l.owed[string(record.Key)]
	attempt, chosen := l.chosen[want.from.task]
	switch {
	case !owed:
		return fmt.Errorf("%w: the key %.32x was not produced, or came twice", errWrongBytes, record.Key)
	case !bytes.Equal(record.Value, want.value):
		return fmt.Errorf("%w: the value of %x, from task %d, has changed", errWrongBytes, record.Key, want.from.task)
	case chosen && attempt != want.from.attempt:
		return fmt.Errorf("%w: two attempts of task %d are mixed", errWrongBytes, want.from.task)
	case sorted && bytes.Compare(record.Key, l.lastKey) < 0:
		return fmt.Errorf("%w: the key %x came after %x", errWrongBytes, record.Key, l.lastKey)
	}
	delete(l.owed, string(record.Key))
	l.left[want.from]--
	l.chosen[want.from.task], l.lastKey = want.from.attempt, append(l.lastKey[:0], record.Key...)
	return nil
}

// complete checks, at the end of a fetch, that nothing is owed.
func (l *ledger) complete(tasks int) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	for task := range tasks {
		if left := l.left[attemptID{task, l.chosen[task]}]; left != 0 {
			return fmt.Errorf("%w: %d records of task %d never came", errWrongBytes, left, task)
		}
	}
	return nil
}
