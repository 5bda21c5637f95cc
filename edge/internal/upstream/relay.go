package upstream

import (
	"log/slog"
	"net/http"
	"net/http/httputil"
	"sync"
)

// NewRelay returns the handler that passes a miss on.
func NewRelay(origins http.RoundTripper, logger *slog.Logger, rewrite func(*httputil.ProxyRequest)) *httputil.ReverseProxy {
	return &httputil.ReverseProxy{
		Rewrite: func(r *httputil.ProxyRequest) {
			// ReverseProxy drops query parameters that it cannot parse, but the cache key has them all.
			r.Out.URL.RawQuery = r.In.URL.RawQuery
			if r.In.Method == http.MethodOptions && r.In.URL.Path == "" && r.In.URL.RawQuery == "" {
				r.Out.URL.Path = "*" // RFC 9112 §3.2.4: it asks about the whole server
			}
			rewrite(r)
		},
		Transport:  origins,
		BufferPool: new(copyBuffers),
		ErrorLog:   slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
}

// copyBuffers spares ReverseProxy a new buffer for each response.
type copyBuffers struct{ pool sync.Pool }

type copyBuffer [32 << 10]byte

func (c *copyBuffers) Get() []byte {
	if b, ok := c.pool.Get().(*copyBuffer); ok {
		return b[:]
	}
	return new(copyBuffer)[:]
}

func (c *copyBuffers) Put(b []byte) { c.pool.Put((*copyBuffer)(b)) }
