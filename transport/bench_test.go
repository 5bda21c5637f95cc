package transport

import (
	"context"
	"fmt"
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
