package main

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"

	"github.com/coopcache/coopcache"
)

type origin struct{ *httptest.Server }

// page is about 8 KB, and differs for each path.
func page(path string) []byte { return bytes.Repeat([]byte("<p>"+path+"</p>"), 750) }

func startOrigin() origin {
	return origin{httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Type", "text/plain")
		_, _ = w.Write(page(r.URL.Path)) // a short body fails at the reader
	}))}
}

func (o origin) load(ctx context.Context, path string) (obj coopcache.Object, err error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, o.URL+path, nil)
	if err != nil {
		return obj, err
	}
	resp, err := o.Client().Do(req)
	if err != nil {
		return obj, err
	}
	defer resp.Body.Close()
	if resp.StatusCode != http.StatusOK {
		return obj, fmt.Errorf("GET %s: %s", path, resp.Status)
	}
	obj.Value, err = io.ReadAll(resp.Body)
	return obj, err
}
