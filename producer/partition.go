package producer

import "math"

// HashPartition returns the partition that Hadoop's HashPartitioner gives a Text
// or BytesWritable key. Content is the key's bytes without their length prefix,
// and partitions must be positive.
func HashPartition(content []byte, partitions int) int {
	hash := int32(1)
	for _, b := range content {
		hash = 31*hash + int32(int8(b)) // Java's bytes are signed.
	}
	return int(uint32(hash&math.MaxInt32) % uint32(partitions))
}
