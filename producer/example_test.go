package producer_test

import (
	"context"
	"fmt"
	"io"
	"iter"
	"log"
	"os"
	"strings"

	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/producer"
)

// The map task of a word count.
func Example() {
	dir, err := os.MkdirTemp("", "producer")
	check(err)
	defer os.RemoveAll(dir)

	const partitions = 2
	w, err := producer.New(producer.Config{
		Dir: dir, User: "alice", App: "wordcount", MapID: "map-0-attempt-0",
		Partitions: partitions, Codec: format.LZ4, Order: format.TextOrder, Combiner: sum,
	})
	check(err)
	defer func() { check(w.Abort()) }() // It does nothing after a commit.

	var key []byte
	one := format.AppendVLong(nil, 1)
	for word := range strings.FieldsSeq("the cat saw the other cat run") {
		key = format.AppendText(key[:0], []byte(word))
		check(w.Append(producer.HashPartition([]byte(word), partitions), key, one))
	}
	result, err := w.Commit(context.Background())
	check(err)

	// Consumers would now fetch it from the daemon. Here it is read in place.
	output, err := format.Open(result.Path, format.Encoding{Codec: format.LZ4})
	check(err)
	defer output.Close()
	for partition := range partitions {
		for record, err := range output.Records(partition) {
			check(err)
			word, _ := format.Text(record.Key)
			count, _ := format.VLong(record.Value)
			fmt.Printf("partition %d: %s %d\n", partition, word, count)
		}
	}
	// Output:
	// partition 0: run 1
	// partition 0: saw 1
	// partition 0: the 2
	// partition 1: cat 2
	// partition 1: other 1
}

func sum(_ []byte, values iter.Seq[[]byte], emit func([]byte)) error {
	var total int64
	for value := range values {
		count, _ := format.VLong(value)
		total += count
	}
	emit(format.AppendVLong(nil, total))
	return nil
}

func ExampleOpaqueWriter() {
	dir, err := os.MkdirTemp("", "producer")
	check(err)
	defer os.RemoveAll(dir)

	w, err := producer.NewOpaque(producer.Config{Dir: dir, User: "alice", App: "query", MapID: "scan-0", Partitions: 2})
	check(err)
	defer func() { check(w.Abort()) }()
	check(w.Append(1, []byte("[batch a]")))
	check(w.Append(0, []byte("[batch b]")))
	check(w.Append(1, []byte("[batch c]")))
	result, err := w.Commit(context.Background())
	check(err)

	output, err := format.Open(result.Path, format.Encoding{})
	check(err)
	defer output.Close()
	payload, err := output.Payload(1)
	check(err)
	_, err = io.Copy(os.Stdout, payload)
	check(err)
	// Output: [batch a][batch c]
}

func check(err error) {
	if err != nil {
		log.Panic(err)
	}
}
