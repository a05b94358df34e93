// Package format reads and writes map outputs in the format of Hadoop and Tez.
//
// An output is a data file and an index. The data file holds one segment for
// each partition, and the [Index] says where each lies. A segment is a payload,
// compressed by a [Codec] and followed by a checksum. The payload is either
// records, or opaque bytes in an engine's own encoding.
//
// [Open] reads an output on disk, and [RecordWriter] and [OpaqueWriter] write
// one. [Decoder] and [RecordReader] are the two layers of reading, for segments
// that come from elsewhere. [Merger] merges sorted records.
//
// Keys and values are always in serialized form: a Text keeps its length prefix.
package format
