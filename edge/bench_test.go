package edge

import (
	"bufio"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"
)

// startSites starts a node with rules of every kind at each site, and fills it with the
// same number of objects whatever the number of sites. It returns their URLs.
func startSites(b *testing.B, sites, rulesEach int) (n testNode, urls []string) {
	origin := startOrigin(b, saying(strings.Repeat("x", 4096)))
	var cfg Config
	for i := range sites {
		site := Site{Hosts: []string{fmt.Sprintf("site%04d.test", i)}, Origins: []string{origin.URL}}
		for j := range rulesEach {
			patterns := []string{"/section%d/*", "*.ext%d", "/page%d", "/section%d/*.css"}
			site.Rules = append(site.Rules, Rule{Path: fmt.Sprintf(patterns[j%len(patterns)], j), TTL: new(time.Hour)})
		}
		cfg.Sites = append(cfg.Sites, site)
	}
	n = startNode(b, cfg)
	for i := range 1000 {
		host, path := cfg.Sites[i%sites].Hosts[0], fmt.Sprintf("/section%d/file%04d.jpg", i%rulesEach/4*4, i)
		n.get(path, "Host: "+host)
		urls = append(urls, "http://"+host+path)
	}
	return n, urls
}

type discarding struct{ header http.Header }

func (d discarding) Header() http.Header       { return d.header }
func (discarding) WriteHeader(int)             {}
func (discarding) Write(p []byte) (int, error) { return len(p), nil }

// BenchmarkHit asks for 1,000 objects in turn, spread over all the sites: through the
// node's port, and through its Handler with no network.
func BenchmarkHit(b *testing.B) {
	for _, size := range [][2]int{{1, 1}, {1000, 10}, {1, 10000}} {
		n, urls := startSites(b, size[0], size[1])
		name := fmt.Sprintf("sites=%d/rules=%d", size[0], size[0]*size[1])
		var requests []*http.Request
		var heads [][]byte
		for _, url := range urls {
			r := httptest.NewRequest(http.MethodGet, url, nil)
			requests, heads = append(requests, r), append(heads, fmt.Appendf(nil, "GET %s HTTP/1.1\r\nHost: %s\r\n\r\n", r.URL.Path, r.Host))
		}
		b.Run("by=port/"+name, func(b *testing.B) {
			conn := n.dial("")
			defer conn.Close()
			in := bufio.NewReaderSize(conn, 16<<10)
			for i := 0; b.Loop(); i++ {
				_, err := conn.Write(heads[i%len(heads)])
				for line := []byte(nil); err == nil && len(line) != len("\r\n"); {
					line, err = in.ReadSlice('\n')
				}
				if _, err := in.Discard(4096); err != nil {
					b.Fatal(err)
				}
			}
		})
		b.Run("by=handler/"+name, func(b *testing.B) {
			b.ReportAllocs()
			handler, w := n.Handler(), discarding{http.Header{}}
			for i := 0; b.Loop(); i++ {
				clear(w.header)
				handler.ServeHTTP(w, requests[i%len(requests)])
			}
		})
		if misses := n.Stats().HTTP.Misses; misses != int64(len(urls)) {
			b.Fatalf("%d misses for %d objects", misses, len(urls))
		}
	}
}
