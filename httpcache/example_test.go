package httpcache_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"

	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
)

func ExampleHandler() {
	memory, err := store.NewMemory(store.Config{MaxBytes: 64 << 20})
	if err != nil {
		log.Fatal(err)
	}
	defer memory.Close()

	handler := httpcache.Handler(memory, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		fmt.Println("the origin runs")
		w.Header().Set("Cache-Control", "max-age=600")
		fmt.Fprint(w, "hello")
	}))

	for range 2 {
		w := httptest.NewRecorder()
		handler.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/", nil))
		fmt.Println(w.Body)
	}
	// Output:
	// the origin runs
	// hello
	// hello
}

func ExampleTransport() {
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-cache")
		w.Header().Set("ETag", `"v1"`)
		if r.Header.Get("If-None-Match") == `"v1"` {
			w.WriteHeader(http.StatusNotModified)
			return
		}
		fmt.Fprint(w, "hello")
	}))
	defer origin.Close()

	memory, err := store.NewMemory(store.Config{MaxBytes: 64 << 20})
	if err != nil {
		log.Fatal(err)
	}
	defer memory.Close()
	client := &http.Client{Transport: httpcache.Transport(memory, http.DefaultTransport)}

	for range 2 {
		resp, err := client.Get(origin.URL)
		if err != nil {
			log.Fatal(err)
		}
		body, _ := io.ReadAll(resp.Body)
		resp.Body.Close()
		fmt.Printf("%s: %s\n", body, resp.Header.Get("Cache-Status"))
	}
	// Output:
	// hello: coopcache; fwd=uri-miss; fwd-status=200; stored; detail=origin
	// hello: coopcache; fwd=stale; fwd-status=304; stored; detail=memory
}

func ExampleCache_PurgeTag() {
	memory, err := store.NewMemory(store.Config{MaxBytes: 64 << 20})
	if err != nil {
		log.Fatal(err)
	}
	defer memory.Close()
	cache, err := httpcache.New(httpcache.Config{Cache: memory})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	handler := cache.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		w.Header().Set("Surrogate-Key", "catalogue product-7")
		fmt.Fprint(w, "A teapot")
	}))
	const url = "http://shop.example/products/7"
	handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, url, nil))

	ctx := context.Background()
	fmt.Println(cache.Fresh(ctx, url))
	if err := cache.PurgeTag(ctx, "product-7"); err != nil {
		log.Fatal(err)
	}
	fmt.Println(cache.Fresh(ctx, url))
	// Output:
	// true
	// false
}

func ExampleCache_Invalidate() {
	cache, err := httpcache.New(httpcache.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer cache.Close()

	handler := cache.Handler(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=600")
		fmt.Fprint(w, "A picture")
	}))
	urls := []string{"http://shop.example/img/1", "http://shop.example/about"}
	for _, url := range urls {
		handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, url, nil))
	}

	ctx := context.Background()
	if err := cache.Invalidate(ctx, httpcache.Selection{Prefix: "/img/"}); err != nil {
		log.Fatal(err)
	}
	for _, url := range urls {
		fmt.Println(url, cache.Fresh(ctx, url))
	}
	// Output:
	// http://shop.example/img/1 false
	// http://shop.example/about true
}
