package accesslog_test

import (
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"strings"

	"github.com/coopcache/coopcache/edge/accesslog"
	"github.com/coopcache/coopcache/httpcache"
)

type file struct{ strings.Builder }

func (*file) Close() error { return nil }

func Example() {
	var out file
	requests, err := accesslog.New(accesslog.Config{Open: func() (io.WriteCloser, error) { return &out, nil }})
	if err != nil {
		log.Fatal(err)
	}
	handler := requests.Handler(httpcache.Handler(nil, http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Control", "max-age=60")
		fmt.Fprint(w, "hello")
	})))
	for range 2 {
		handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/page", nil))
	}
	if err := requests.Close(); err != nil {
		log.Fatal(err)
	}
	for line := range strings.Lines(out.String()) {
		fmt.Println(strings.Fields(line)[3:7])
	}
	// Output:
	// [TCP_MISS/200 5 GET http://example.com/page]
	// [TCP_MEM_HIT/200 5 GET http://example.com/page]
}
