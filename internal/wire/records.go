package wire

import "github.com/shuffle/shuffle/format"

// EndOfRecords closes a payload of records, as [format.RecordReader] reads it.
const EndOfRecords = "\xff\xff"

// AppendRecordLengths appends what comes before a record's key and value in a payload.
func AppendRecordLengths(dst []byte, key, value int) []byte {
	return format.AppendVLong(format.AppendVLong(dst, int64(key)), int64(value))
}
