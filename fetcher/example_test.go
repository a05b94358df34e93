package fetcher_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"net"
	"syscall"
	"time"

	"github.com/shuffle/shuffle/fetcher"
)

// A sealed fetch ends with its failures, which tell what to do about them. The
// README has a whole engine.
func ExampleFailure() {
	refuse := func(context.Context, string, string) (net.Conn, error) { return nil, syscall.ECONNREFUSED }
	pool, err := fetcher.NewPool(fetcher.PoolConfig{Memory: 64 << 20, Dial: refuse})
	if err != nil {
		log.Fatal(err)
	}
	reduce, err := fetcher.New(fetcher.Config{
		App: "job", Secret: []byte("secret"), Tasks: 1, Partition: 7, Pool: pool, ConnectTimeout: 2500 * time.Millisecond,
	})
	if err != nil {
		log.Fatal(err)
	}
	if err := reduce.Add(fetcher.Input{Task: 0, MapID: "map_0", Hosts: []string{"node1:13562"}}); err != nil {
		log.Fatal(err)
	}
	reduce.Seal()

	for record, err := range reduce.Merged(context.Background()) {
		if failure, ok := errors.AsType[*fetcher.Failure](err); ok {
			fmt.Println(failure)
			fmt.Println("worth trying again:", errors.Is(failure, fetcher.SidePath))
		} else if err != nil {
			log.Fatal(err)
		} else {
			fmt.Printf("%s\t%s\n", record.Key, record.Value)
		}
	}
	// Output:
	// fetch of map_0, partition 7, from node1:13562: connect: connection refused
	// worth trying again: true
}
