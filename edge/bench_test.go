package edge

import (
	"bufio"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"
)

// startSites starts a node with rules of every kind at each site, and fills it with the
// same number of objects whatever the number of sites. It returns their URLs. Kinds is
// the number of different lists of rules among the sites.
func startSites(b *testing.B, sites, rulesEach, kinds int) (n testNode, urls []string) {
	origin := startOrigin(b, saying(strings.Repeat("x", 4096)))
	var cfg Config
	for i := range sites {
		site := Site{Hosts: []string{fmt.Sprintf("site%04d.test", i)}, Origins: []string{origin.URL}}
		for j := range rulesEach {
			patterns := []string{"/section%04d/*", "*.ext%04d", "/page%04d", "/section%04d/*.css"}
			site.Rules = append(site.Rules, Rule{Path: fmt.Sprintf(patterns[j%len(patterns)], j), TTL: new(time.Hour + time.Duration(i%kinds))})
		}
		cfg.Sites = append(cfg.Sites, site)
	}
	n = startNode(b, cfg)
	for i := range 1000 {
		// Every path matches a rule by its start, and where there are more rules, every third another by its end.
		host, path := cfg.Sites[i%sites].Hosts[0], fmt.Sprintf("/section%04d/file%04d.%s", i%rulesEach/4*4, i, []string{"jpg", "html", "ext0001"}[i%3])
		n.get(path, "Host: "+host)
		urls = append(urls, "http://"+host+path)
	}
	return n, urls
}

type discarding struct{ header http.Header }

func (d discarding) Header() http.Header       { return d.header }
func (discarding) WriteHeader(int)             {}
func (discarding) Write(p []byte) (int, error) { return len(p), nil }

// byPort and byHandler each return a function that asks for every URL once.
func byPort(b *testing.B, n testNode, urls []string) func() {
	var heads [][]byte
	for _, url := range urls {
		host, path, _ := strings.Cut(strings.TrimPrefix(url, "http://"), "/")
		heads = append(heads, fmt.Appendf(nil, "GET /%s HTTP/1.1\r\nHost: %s\r\n\r\n", path, host))
	}
	conn := n.dial("")
	_ = conn.SetDeadline(time.Time{})
	in := bufio.NewReaderSize(conn, 16<<10)
	return func() {
		for _, head := range heads {
			_, err := conn.Write(head)
			for line := []byte(nil); err == nil && len(line) != len("\r\n"); {
				line, err = in.ReadSlice('\n')
			}
			if _, err := in.Discard(4096); err != nil {
				b.Fatal(err)
			}
		}
	}
}

func byHandler(_ *testing.B, n testNode, urls []string) func() {
	var requests []*http.Request
	for _, url := range urls {
		requests = append(requests, httptest.NewRequest(http.MethodGet, url, nil))
	}
	handler, w := n.Handler(), discarding{http.Header{}}
	return func() {
		for _, r := range requests {
			clear(w.header)
			handler.ServeHTTP(w, r)
		}
	}
}

// BenchmarkManySites sets hits at a node with 10,000 rules beside hits at one with a single
// site and rule. Both hold 1,000 objects, and each request is for another site than the
// last. The two take turns, and "ratio" is the median of their times.
func BenchmarkManySites(b *testing.B) {
	small, smallURLs := startSites(b, 1, 1, 1)
	for _, size := range [][2]int{{1000, 1000}, {1000, 1}, {1, 1}} {
		sites, kinds := size[0], size[1]
		large, largeURLs := startSites(b, sites, 10_000/sites, kinds)
		for i, by := range []func(*testing.B, testNode, []string) func(){byPort, byHandler} {
			b.Run(fmt.Sprintf("sites=%d/different=%d/by=%s", sites, kinds, []string{"port", "handler"}[i]), func(b *testing.B) {
				timed := func(pass func()) float64 {
					pass() // as on a busy node, the processor's caches are warm
					began := time.Now()
					pass()
					return float64(time.Since(began)) / float64(len(smallURLs))
				}
				one, many := by(b, small, smallURLs), by(b, large, largeURLs)
				var ratios, times []float64
				for b.Loop() {
					base := timed(one)
					ratios, times = append(ratios, timed(many)/base), append(times, base)
				}
				slices.Sort(ratios)
				slices.Sort(times)
				b.ReportMetric(ratios[len(ratios)/2], "ratio")
				b.ReportMetric(times[len(times)/2], "ns/op")
			})
		}
		if misses := large.Stats().HTTP.Misses; misses != int64(len(largeURLs)) {
			b.Fatalf("%d misses for %d objects", misses, len(largeURLs))
		}
	}
}
