package push_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"os"
	"strings"

	"github.com/shuffle/shuffle/fetcher"
	"github.com/shuffle/shuffle/format"
	"github.com/shuffle/shuffle/push"
	"github.com/shuffle/shuffle/shuffled/control"
	"github.com/shuffle/shuffle/shuffled/server"
)

// A daemon, a coordinator, two maps and a reducer, which would each be a process of its own.
func Example() {
	ctx, access := context.Background(), push.Access{App: "words", Secret: []byte("example secret")}
	dir := must(os.MkdirTemp("", "push"))
	defer os.RemoveAll(dir)
	daemon := must(server.Start(server.Config{
		Dirs: []string{dir + "/local"}, StateDir: dir + "/state", Listen: "127.0.0.1:0", DiskReserve: -1, Logger: slog.New(slog.DiscardHandler),
	}))
	defer daemon.Close()
	try(control.New(dir+"/state").AddApp(ctx, control.App{ID: access.App, User: "me", Secret: access.Secret}))

	coordinator := must(push.NewCoordinator(push.CoordinatorConfig{Access: access, Daemons: []string{daemon.Addr()}, Dir: dir + "/journal"}))
	defer coordinator.Close()
	client := must(push.NewClient(push.ClientConfig{Access: access, Coordinators: []string{coordinator.Addr()}}))
	defer client.Close()

	texts := []string{"to be or", "not to be"}
	shuffle := push.Shuffle{Name: "count", Maps: len(texts), Partitions: 1, Codec: format.LZ4}
	for attempt, maps := 0, []int{0, 1}; len(maps) > 0; attempt++ {
		for _, m := range maps {
			w := must(client.NewWriter(ctx, push.WriterConfig{Shuffle: shuffle, Map: m, Attempt: attempt}))
			for _, word := range strings.Fields(texts[m]) {
				try(w.Append(0, []byte(word), nil))
			}
			try(w.Commit())
		}
		err := client.Commit(ctx, shuffle.Name)
		if lost, ok := errors.AsType[*push.RerunError](err); ok {
			maps = lost.Maps
		} else {
			try(err)
			maps = nil
		}
	}

	manifest := must(client.Manifest(ctx, shuffle.Name, 0, 1))
	for record, err := range must(fetcher.New(fetcher.Config{App: access.App, Secret: access.Secret, Pushed: manifest})).Merged(ctx) {
		try(err)
		fmt.Printf("%s ", record.Key)
	}
	// Output: be be not or to to
}

func try(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	try(err)
	return value
}
