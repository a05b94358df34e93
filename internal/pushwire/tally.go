package pushwire

import "iter"

// Tally makes batches that were written at least once arrive exactly once. One
// tally spans every location and copy that a reader reads.
type Tally struct {
	manifest *Manifest
	// firstBit has, for each of the manifest's counts, where its batches start in seen.
	firstBit []int
	seen     []uint64
	// owedBy and owedIn count the batches yet to come, by map and by partition.
	owedBy, owedIn []int
	mapsDone       int
}

// NewTally returns a tally in which nothing has arrived.
func NewTally(m *Manifest) *Tally {
	t := &Tally{manifest: m, firstBit: make([]int, len(m.Counts)), owedBy: make([]int, len(m.Winners)), owedIn: make([]int, m.Partitions)}
	bits := 0
	for i, count := range m.Counts {
		t.firstBit[i], bits = bits, bits+int(count)
		t.owedBy[i%len(m.Winners)] += int(count)
		t.owedIn[i/len(m.Winners)] += int(count)
	}
	for _, owed := range t.owedBy {
		if owed == 0 {
			t.mapsDone++
		}
	}
	t.seen = make([]uint64, (bits+63)/64)
	return t
}

// bit returns a batch's place in seen, or -1 if it is no winner's.
func (t *Tally) bit(h Header) int {
	m := t.manifest
	partition := int(h.Partition) - m.First
	if partition < 0 || partition >= m.Partitions || int(h.Map) >= len(m.Winners) || m.Winners[h.Map] != h.Attempt {
		return -1
	}
	if i := partition*len(m.Winners) + int(h.Map); h.Batch < m.Counts[i] {
		return t.firstBit[i] + int(h.Batch)
	}
	return -1
}

func (t *Tally) has(bit int) bool { return t.seen[bit/64]&(1<<(bit%64)) != 0 }

// Wants reports whether a batch is a winner's, and has not arrived before.
func (t *Tally) Wants(h Header) bool {
	bit := t.bit(h)
	return bit >= 0 && !t.has(bit)
}

// Take counts a batch that has been verified, and reports whether to deliver it.
func (t *Tally) Take(h Header) bool {
	bit := t.bit(h)
	if bit < 0 || t.has(bit) {
		return false
	}
	t.seen[bit/64] |= 1 << (bit % 64)
	t.owedIn[int(h.Partition)-t.manifest.First]--
	if t.owedBy[h.Map]--; t.owedBy[h.Map] == 0 {
		t.mapsDone++
	}
	return true
}

// MapsDone returns how many maps' batches have all arrived.
func (t *Tally) MapsDone() int { return t.mapsDone }

// Owes reports whether a partition still lacks a batch.
func (t *Tally) Owes(partition uint32) bool { return t.owedIn[int(partition)-t.manifest.First] > 0 }

// Missing yields the name of the first missing batch of each map that lacks any.
func (t *Tally) Missing() iter.Seq[Header] {
	return func(yield func(Header) bool) {
		for _, winner := range t.manifest.Winners {
			if t.owedBy[winner.Map] > 0 && !yield(t.firstMissing(winner)) {
				return
			}
		}
	}
}

func (t *Tally) firstMissing(winner Attempt) Header {
	m := t.manifest
	for partition := range m.Partitions {
		i := partition*len(m.Winners) + int(winner.Map)
		for batch := range m.Counts[i] {
			if !t.has(t.firstBit[i] + int(batch)) {
				return Header{Partition: uint32(m.First + partition), Attempt: winner, Batch: batch}
			}
		}
	}
	return Header{Attempt: winner}
}
