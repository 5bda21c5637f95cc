package p2p

import (
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/coopcache/coopcache/httpcache"
)

func TestHTTPCachesShareAChunkedBodyThroughTheirClients(t *testing.T) {
	page := strings.Repeat("0123456789", 30_000)
	forSchemes(t, setup{clients: 3}, func(g *group) {
		origin := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			g.loads.Add(1)
			w.Header().Set("Cache-Control", "max-age=600")
			_, _ = io.WriteString(w, page)
		})
		for _, c := range g.clients {
			cache, err := httpcache.New(httpcache.Config{Cache: c})
			g.must(err)
			w := httptest.NewRecorder()
			cache.Handler(origin).ServeHTTP(w, httptest.NewRequest(http.MethodGet, "http://site.example/page", nil))
			if g.must(cache.Close()); w.Body.String() != page {
				g.Errorf("%s gave %d bytes, with the status %q", c.addr, w.Body.Len(), w.Header().Get("Cache-Status"))
			}
			g.flush()
		}
		g.wantLoads(1)
	})
}
