package transport

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"testing"
)

// BenchmarkCall has both ends in one process. Its writes/op counts both.
func BenchmarkCall(b *testing.B) {
	for _, mode := range []struct {
		name   string
		secret []byte
	}{{"plain", nil}, {"tls", testSecret}} {
		for _, load := range []struct{ callers, size int }{{1, 4 << 10}, {32, 4 << 10}, {32, 100 << 10}} {
			b.Run(fmt.Sprintf("%s/callers=%d/reply=%dKiB", mode.name, load.callers, load.size>>10), func(b *testing.B) {
				benchmarkCall(b, mode.secret, load.callers, load.size)
			})
		}
	}
}

func benchmarkCall(b *testing.B, secret []byte, callers, size int) {
	value := Message{Head: make([]byte, 20), Body: randomBytes(size)}
	server := listen(b, Config{Secret: secret}, func(context.Context, Message) (Message, error) { return value, nil })
	client := listen(b, Config{Secret: secret, DialOnly: true}, nil)
	must(b, ping(client, server.Addr()))
	key := text("get https://example.com/an/object")

	var started atomic.Int64
	var wg sync.WaitGroup
	b.SetBytes(int64(size))
	b.ReportAllocs()
	b.ResetTimer()
	for range callers {
		wg.Go(func() {
			for started.Add(1) <= int64(b.N) {
				if reply, err := send(client, server.Addr(), key); err != nil || len(reply.Body) != size {
					b.Errorf("got %d bytes and %v", len(reply.Body), err)
					return
				}
			}
		})
	}
	wg.Wait()
	b.ReportMetric(float64(client.Stats().Writes+server.Stats().Writes)/float64(b.N), "writes/op")
}

// liveBytes returns the memory in use by the heap and by stacks.
func liveBytes() float64 {
	var m runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&m)
	return float64(m.HeapAlloc + m.StackInuse)
}

// BenchmarkMesh connects each of 33 nodes to every other. Its B/conn counts both
// ends of a connection that is idle after carrying 4 KiB each way.
func BenchmarkMesh(b *testing.B) {
	const size = 33
	for name, secret := range map[string][]byte{"plain": nil, "tls": testSecret} {
		b.Run(name, func(b *testing.B) {
			var total float64
			for b.Loop() {
				before := liveBytes()
				var nodes []*TCP
				for range size {
					node := listen(b, Config{Secret: secret}, echo)
					for _, other := range nodes {
						_, there := send(node, other.Addr(), Message{Body: make([]byte, 4<<10)})
						_, back := send(other, node.Addr(), Message{Body: make([]byte, 4<<10)})
						must(b, errors.Join(there, back))
					}
					nodes = append(nodes, node)
				}
				total += liveBytes() - before
				for _, node := range nodes {
					must(b, node.Close())
				}
			}
			b.ReportMetric(total/float64(b.N)/(size*(size-1)), "B/conn")
		})
	}
}

func BenchmarkSequentialCall(b *testing.B) {
	for _, size := range []int{100, 100_000} {
		b.Run(fmt.Sprint("nodes=", size), func(b *testing.B) {
			nodes := make([]Transport, size)
			before := liveBytes()
			n := newNetwork(b, NetworkConfig{Sequential: true, Delay: ms})
			for i := range nodes {
				nodes[i] = addNode(b, n, fmt.Sprint("node-", i), echo)
			}
			perNode := (liveBytes() - before) / float64(size)
			ctx := WithStopwatch(b.Context(), new(Stopwatch))
			b.ReportAllocs()
			for i := 0; b.Loop(); i++ {
				if _, err := nodes[i%size].Call(ctx, nodes[i*7919%size].Addr(), Request{Service: ServiceUser}); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(perNode, "B/node")
		})
	}
}
