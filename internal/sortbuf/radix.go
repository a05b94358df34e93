package sortbuf

import "math/bits"

const (
	digitBits = 8
	digits    = 1 << digitBits
	// smallSort is the most entries for which insertion beats another radix pass.
	smallSort = 32
)

// radixSort orders entries by one of their words, ignoring its lowest bits.
// It works in place, from the most significant digit, and is not stable.
func radixSort(entries []entry, word, ignoredBits int) {
	word, ignoredBits = word&1, ignoredBits&63 // This spares the loops their range checks.
	if len(entries) <= smallSort {
		insertionSort(entries, word, ignoredBits)
		return
	}
	// The digit starts at the highest bit that differs, which skips shared prefixes.
	var differing uint64
	for i := range entries {
		differing |= entries[i][word] ^ entries[0][word]
	}
	if differing>>ignoredBits == 0 {
		return
	}
	shift := max(bits.Len64(differing)-digitBits, ignoredBits)
	ends := distribute(entries, word, shift)
	if shift == ignoredBits {
		return
	}
	start := 0
	for _, end := range &ends {
		if end-start > 1 {
			radixSort(entries[start:end], word, ignoredBits)
		}
		start = end
	}
}

// distribute groups entries by one digit, and returns where each digit's bucket ends.
func distribute(entries []entry, word, shift int) (ends [digits]int) {
	word, shift = word&1, shift&63
	for i := range entries {
		ends[uint8(entries[i][word]>>shift)]++
	}
	// A bucket is settled up to its head.
	var heads [digits]int
	unsettled := make([]uint8, 0, digits)
	total := 0
	for digit, count := range &ends {
		heads[digit], total = total, total+count
		if ends[digit] = total; count > 0 {
			unsettled = append(unsettled, uint8(digit))
		}
	}
	// Every swap settles one entry. The entry that comes back is left for the next
	// round, so that no load has to wait for the one before.
	for len(unsettled) > 1 {
		left := unsettled[:0]
		for _, bucket := range unsettled {
			for i, end := heads[bucket], ends[bucket]; i < end; i++ {
				head := &heads[uint8(entries[i][word]>>shift)]
				entries[i], entries[*head] = entries[*head], entries[i]
				*head++
			}
			if heads[bucket] < ends[bucket] {
				left = append(left, bucket)
			}
		}
		unsettled = left
	}
	return ends
}

func insertionSort(entries []entry, word, ignoredBits int) {
	word, ignoredBits = word&1, ignoredBits&63
	for i := 1; i < len(entries); i++ {
		moving, rank := entries[i], entries[i][word]>>ignoredBits
		j := i
		for ; j > 0 && entries[j-1][word]>>ignoredBits > rank; j-- {
			entries[j] = entries[j-1]
		}
		entries[j] = moving
	}
}
