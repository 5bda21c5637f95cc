package sim

import (
	"context"
	"io"

	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

// Single is one cache, "proxy-1", for all clients. Its one counter is "evictions".
type Single struct{}

// Name returns "single".
func (Single) Name() string { return "single" }

func (Single) build(ctx context.Context, w *world) (topology, error) {
	proxy := w.add("proxy", func(context.Context, transport.Transport) (*process, error) {
		memory, err := store.NewMemory(w.storeConfig(w.cfg.MaxBytes))
		if err != nil {
			return nil, err
		}
		count := func(c map[string]int64) { c["evictions"] += memory.Stats().Evictions }
		return &process{cache: memory, memory: memory, count: count, parts: []io.Closer{memory}}, nil
	})
	proxy.pinned = true
	return topology{entry: func(int) *node { return proxy }}, w.start(ctx, proxy)
}
