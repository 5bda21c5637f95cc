package sim

import (
	"context"

	"github.com/coopcache/coopcache/transport"
)

// Single is one cache, "proxy-1", for all clients. Its counter is "evictions"
// from memory, beside those of its disk.
type Single struct {
	Disk Disk `json:"disk,omitzero"` // default none
}

// Name returns "single".
func (Single) Name() string { return "single" }

func (s Single) totalBytes(each int64, _ Summary) int64 { return each + times(1, s.Disk.MaxBytes) }

func (s Single) build(ctx context.Context, w *world) (topology, error) {
	proxy := w.add("proxy", func(context.Context, transport.Transport) (*process, error) {
		stored, err := w.openStorage(s.Disk, 0)
		if err != nil {
			return nil, err
		}
		p := stored.process()
		p.cache, err = stored.cache(w.clock)
		return p, err
	})
	proxy.pinned = true
	return topology{entry: func(int) *node { return proxy }}, w.start(ctx, proxy)
}
