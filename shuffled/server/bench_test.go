package server_test

import (
	"fmt"
	"io"
	"math"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/shuffle/shuffle/internal/units"
	rig "github.com/shuffle/shuffle/shuffled/internal/testrig"
)

const mapsPerRequest = 20 // as stock clients ask

// warmExchange returns a function that repeats one request, and itself allocates nothing.
func warmExchange(t testing.TB, tez bool, segmentSize int) func() {
	n := startNode(t)
	client, put := n.hadoop(), n.put
	if tez {
		client, put = n.tez(), n.putTez
	}
	var outputs []rig.Output
	for i := range mapsPerRequest {
		output, _ := put(fmt.Sprintf("attempt_1700000000000_0001_m_%06d_0", i), 1, segmentSize)
		outputs = append(outputs, output)
	}
	request := client.Request("dag=1&reduce=1&keepAlive=true&map=" + idList(outputs))
	counted := &io.LimitedReader{R: client.Conn, N: 1 << 40}
	client.Reader.Reset(counted)
	client.Send(request)
	if reply := client.Receive(); len(reply.Body) < mapsPerRequest*segmentSize {
		t.Fatalf("got %d %q", reply.Status, reply.Body)
	}
	replySize, buffer := int(1<<40-counted.N), make([]byte, 256<<10)
	return func() {
		_, err := client.Write(request)
		for left, n := replySize, 0; left > 0 && err == nil; left -= n {
			n, err = client.Read(buffer)
		}
		if err != nil {
			t.Fatal(err)
		}
	}
}

func TestAWarmRequestDoesNotAllocate(t *testing.T) {
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		t.Skip("the race detector makes pools drop what they hold")
	}
	for _, tez := range []bool{false, true} {
		for _, size := range []int{4 << 10, 256 << 10} {
			// The count is rounded down, which hides the one slice that ristretto takes for each 64 lookups.
			// It also has what the daemon does each second, so the least of several short rounds counts.
			exchange, allocations := warmExchange(t, tez, size), math.Inf(1)
			for round := 0; round < 20 && allocations != 0; round++ {
				allocations = min(allocations, testing.AllocsPerRun(10, exchange))
			}
			if allocations != 0 {
				t.Errorf("Tez %t, %d-byte segments: %v allocations for each request", tez, size, allocations)
			}
		}
	}
}

func BenchmarkWarmFetch(b *testing.B) {
	for _, size := range []units.Size{1 << 10, 4 << 10, 32 << 10, 64 << 10, 127 << 10, 128 << 10, 4 << 20} {
		b.Run(size.String(), func(b *testing.B) {
			exchange := warmExchange(b, false, int(size))
			b.SetBytes(mapsPerRequest * int64(size))
			b.ReportAllocs()
			for b.Loop() {
				exchange()
			}
			b.ReportMetric(float64(b.N)*mapsPerRequest/b.Elapsed().Seconds(), "segments/s")
		})
	}
}
