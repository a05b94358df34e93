package spark

import (
	"bytes"
	"fmt"
	"math"

	"github.com/shuffle/shuffle/shuffled/internal/spark/frame"
)

// block is what one chunk holds: partitions first to last of a map's output, or
// the cached partition first of an RDD.
type block struct {
	owner       int64 // the map or the RDD
	first, last int32
}

const blockSize = 16

// blockList is the blocks that one request names.
type blockList struct {
	cached  bool
	shuffle int32
	blocks  []block
}

func (l *blockList) name(b block) string {
	switch {
	case l.cached:
		return fmt.Sprintf("rdd_%d_%d", b.owner, b.first)
	case b.first == b.last:
		return fmt.Sprintf("shuffle_%d_%d_%d", l.shuffle, b.owner, b.first)
	}
	return fmt.Sprintf("shuffle_%d_%d_%d_%d", l.shuffle, b.owner, b.first, int64(b.last)+1)
}

// countBlocks returns the number of chunks in a request, given the fields after
// the executor's id. It checks their framing, so memory is taken only for blocks that are there.
func countBlocks(tag byte, r frame.Reader) (count int, batch bool, err error) {
	if tag == tagOpenBlocks {
		count = r.Count(4)
		for range count {
			r.Bytes()
		}
		return count, false, r.Err()
	}
	r.Int32()
	ownerSize := 8
	if tag == tagFetchMerged {
		ownerSize = 4
		r.Int32()
	}
	_, owners := r.Array(ownerSize)
	lists, odd := r.Count(4), false
	for range lists {
		_, n := r.Array(4)
		count, odd = count+n, odd || n%2 == 1
	}
	batch = tag == tagFetchBlocks && r.Byte() != 0
	switch {
	case r.Err() != nil:
		return 0, false, r.Err()
	case owners != lists:
		return 0, false, badRequest("%d maps have %d lists of partitions", owners, lists)
	case batch && odd:
		return 0, false, badRequest("a batch must give the start and the end of each range")
	case batch:
		count /= 2
	}
	return count, batch, nil
}

// readFetch appends the blocks of a FetchShuffleBlocks that countBlocks has passed.
func (l *blockList) readFetch(r *frame.Reader, batch bool) {
	l.shuffle = r.Int32()
	maps, _ := r.Array(8)
	for range r.Count(4) {
		mapID := maps.Int64()
		for reduces, left := r.Array(4); left > 0; left-- {
			b := block{owner: mapID, first: reduces.Int32()}
			if b.last = b.first; batch {
				b.last = max(reduces.Int32(), 0) - 1
				left--
			}
			l.blocks = append(l.blocks, b)
		}
	}
}

// readOpen appends the blocks of an OpenBlocks, which are all of one shuffle or all cached.
func (l *blockList) readOpen(r *frame.Reader) error {
	for i := range r.Count(4) {
		id := r.Bytes()
		var n [3]int64 // shuffle, owner, partition
		numbers, cached := bytes.CutPrefix(id, []byte("rdd_"))
		ok := cached && parseNumbers(numbers, n[1:])
		if numbers, isShuffle := bytes.CutPrefix(id, []byte("shuffle_")); isShuffle {
			ok = parseNumbers(numbers, n[:])
		}
		if i == 0 {
			l.cached, l.shuffle = cached, int32(n[0])
		}
		switch {
		case bytes.HasPrefix(id, []byte("shuffleChunk_")):
			return errNoMerge
		case !ok || n[0] > math.MaxInt32 || n[2] > math.MaxInt32:
			return badRequest("unexpected block id %.80q", id)
		case cached != l.cached || int32(n[0]) != l.shuffle:
			return badRequest("the block %q is not of the same shuffle or kind as the first", id)
		}
		l.blocks = append(l.blocks, block{owner: n[1], first: int32(n[2]), last: int32(n[2])})
	}
	return nil
}

// parseNumbers fills numbers from text that is exactly so many decimals, joined by underscores.
func parseNumbers(text []byte, numbers []int64) bool {
	for i := range numbers {
		digits, rest, more := bytes.Cut(text, []byte("_"))
		if len(digits) == 0 || more != (i < len(numbers)-1) {
			return false
		}
		var n int64
		for _, char := range digits {
			digit := int64(char) - '0'
			if digit < 0 || digit > 9 || n > (math.MaxInt64-digit)/10 {
				return false
			}
			n = 10*n + digit
		}
		numbers[i], text = n, rest
	}
	return true
}
