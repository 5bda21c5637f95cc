package icp_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/netip"
	"time"

	"github.com/coopcache/coopcache/backupicp/icp"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
)

func must[T any](v T, err error) T {
	if err != nil {
		log.Fatal(err)
	}
	return v
}

// A caching proxy answers queries, and a client finds a page there.
func Example() {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Println("the origin is asked")
		w.Header().Set("Cache-Control", "max-age=3600")
		fmt.Fprint(w, "a page")
	}))
	defer origin.Close()

	cache := must(httpcache.New(httpcache.Config{Cache: must(store.NewMemory(store.Config{}))}))
	defer cache.Close()
	proxy := httptest.NewServer(cache.Handler(&httputil.ReverseProxy{Rewrite: func(*httputil.ProxyRequest) {}}))
	defer proxy.Close()
	responder := must(icp.NewResponder(icp.ResponderConfig{
		Peers: []netip.Prefix{netip.MustParsePrefix("127.0.0.1/32")},
		Has:   icp.Holds(cache),
	}))
	defer responder.Close()

	siblings := must(icp.NewClient(icp.ClientConfig{
		Siblings: []icp.Sibling{{HTTP: proxy.Listener.Addr().String(), ICP: responder.Addr()}},
		Timeout:  10 * time.Second,
	}))
	defer siblings.Close()

	for _, transport := range []http.RoundTripper{cache.Transport(nil), siblings.Transport(nil)} {
		resp, err := (&http.Client{Transport: transport}).Get(origin.URL)
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s\n", must(io.ReadAll(resp.Body)))
		resp.Body.Close()
	}
	fmt.Println("sibling hits:", siblings.Stats().Hits)
	// Output:
	// the origin is asked
	// a page
	// a page
	// sibling hits: 1
}

func ExampleDecode() {
	datagram := must(icp.Message{Op: icp.OpQuery, Number: 7, URL: "http://example.com/"}.AppendBinary(nil))
	m := must(icp.Decode(datagram))
	fmt.Println(len(datagram), m.Number, m.URL)
	// Output: 44 7 http://example.com/
}
