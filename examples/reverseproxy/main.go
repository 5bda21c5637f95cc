// Command reverseproxy adds a cache to an httputil.ReverseProxy.
//
// With no flags it starts an origin of its own, and shows a miss, a hit and a
// purge. With -origin it serves until it is stopped:
//
//	go run ./examples/reverseproxy -origin http://127.0.0.1:3000
package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"os"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

func main() {
	listen := flag.String("listen", "127.0.0.1:8080", "the `address` to serve on, with -origin")
	origin := flag.String("origin", "", "the `URL` to stand in front of (default: run a demonstration)")
	flag.Parse()
	log.SetFlags(0)
	if err := run(*listen, *origin, os.Stdout); err != nil {
		log.Fatal(err)
	}
}

func run(listen, origin string, out io.Writer) error {
	demonstrating := origin == ""
	if demonstrating {
		server := httptest.NewServer(newsPage())
		defer server.Close()
		origin = server.URL
	}
	target, err := url.Parse(origin)
	if err != nil || target.Host == "" {
		return fmt.Errorf("-origin is %q, want a URL such as http://127.0.0.1:3000", origin)
	}
	proxy := httputil.NewSingleHostReverseProxy(target)
	if demonstrating {
		return demonstrate(proxy, out)
	}

	// This line is all that it takes. Nil is 64 MiB of memory; store.NewMemory makes any other size.
	handler := httpcache.Handler(nil, proxy)

	fmt.Fprintf(out, "caching %s on http://%s\n", origin, listen)
	server := &http.Server{Addr: listen, Handler: handler, ReadHeaderTimeout: 10 * time.Second}
	return server.ListenAndServe()
}

// newsPage is an origin that numbers its responses.
func newsPage() http.Handler {
	var edition atomic.Int64
	return http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Surrogate-Key", "news")
		fmt.Fprint(w, "edition ", edition.Add(1))
	})
}

// demonstrate purges, so it needs the cache itself and not only a handler.
func demonstrate(proxy http.Handler, out io.Writer) error {
	cache, err := httpcache.New(httpcache.Config{})
	if err != nil {
		return err
	}
	defer cache.Close()
	server := httptest.NewServer(cache.Handler(proxy))
	defer server.Close()
	get := func() error {
		resp, err := server.Client().Get(server.URL + "/today")
		if err != nil {
			return err
		}
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		fmt.Fprintf(out, "GET /today  %s  %s\n", body, resp.Header.Get("Cache-Status"))
		return err
	}
	purge := func() error {
		fmt.Fprintln(out, "purge the tag news")
		return cache.PurgeTag(context.Background(), "news")
	}
	for _, step := range []func() error{get, get, purge, get, get} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}
