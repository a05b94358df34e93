package format_test

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"hash/crc32"
	"io"
	"iter"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/shuffle/shuffle/format"
)

var writable = []format.Codec{format.None, format.LZ4, format.Snappy, format.Zstd, format.Deflate, format.Gzip}

// failer is what testing.T and rapid.T share.
type failer interface {
	Helper()
	Fatal(...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func unhex(t failer, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.ReplaceAll(text, " ", ""))
	must(t, err)
	return b
}

// pairs makes records from "key=value".
func pairs(texts ...string) (records []format.Record) {
	for _, text := range texts {
		key, value, _ := strings.Cut(text, "=")
		records = append(records, format.Record{Key: []byte(key), Value: []byte(value)})
	}
	return records
}

func sameRecords(a, b []format.Record) bool {
	return slices.EqualFunc(a, b, func(a, b format.Record) bool { return bytes.Equal(a.Key, b.Key) && bytes.Equal(a.Value, b.Value) })
}

func encode(t failer, codec format.Codec, partitions ...[]format.Record) ([]byte, format.Index) {
	t.Helper()
	var data bytes.Buffer
	writer, err := format.NewRecordWriter(&data, codec)
	must(t, err)
	for _, records := range partitions {
		for _, record := range records {
			must(t, writer.Append(record.Key, record.Value))
		}
		must(t, writer.EndSegment())
	}
	return data.Bytes(), writer.Index()
}

// sealed makes a segment with a right checksum from any codec stream.
func sealed(stream []byte, rawLength int) ([]byte, format.Extent) {
	stored := binary.BigEndian.AppendUint32(bytes.Clone(stream), crc32.ChecksumIEEE(stream))
	return stored, format.Extent{RawLength: int64(rawLength), StoredLength: int64(len(stored))}
}

func decode(t failer, codec format.Codec, stored []byte, segment format.Segment) ([]byte, error) {
	t.Helper()
	decoder, err := format.NewDecoder(format.Encoding{Codec: codec})
	must(t, err)
	decoder.Reset(bytes.NewReader(stored), segment)
	return io.ReadAll(decoder)
}

func save(t *testing.T, data, index []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file.out")
	must(t, os.WriteFile(path, data, 0o600))
	must(t, os.WriteFile(path+".index", index, 0o600))
	return path
}

func open(t *testing.T, path string, encoding format.Encoding) *format.Output {
	t.Helper()
	output, err := format.Open(path, encoding)
	must(t, err)
	t.Cleanup(func() { must(t, output.Close()) })
	return output
}

func collect(records iter.Seq2[format.Record, error]) (all []format.Record, err error) {
	for record, err := range records {
		if err != nil {
			return all, err
		}
		all = append(all, format.Record{Key: bytes.Clone(record.Key), Value: bytes.Clone(record.Value)})
	}
	return all, nil
}

func drain(source format.Source) ([]format.Record, error) {
	return collect(func(yield func(format.Record, error) bool) {
		for {
			if record, err := source.Next(); err == io.EOF || !yield(record, err) {
				return
			}
		}
	})
}

func sourceOf(t failer, records []format.Record) format.Source {
	data, _ := encode(t, format.None, records)
	reader := new(format.RecordReader)
	reader.ResetBytes(data[:len(data)-4])
	return reader
}
