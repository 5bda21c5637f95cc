//go:build unix

package main

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"sync/atomic"
	"testing"
)

// A changingOrigin serves the latest edition of /N. Every tenth object is large enough to be cut into chunks.
type changingOrigin struct {
	*httptest.Server
	requests atomic.Int64
	latest   []atomic.Int64
	purged   []atomic.Int64 // no edition before this one may be served
	site     string         // what purges put before a path; without it they cover every host
}

func editionBody(n int, edition int64) []byte {
	lines := 256
	if n%10 == 9 {
		lines = 12_000
	}
	return bytes.Repeat(fmt.Appendf(nil, "%07d %07d\n", edition, n), lines)
}

func startChangingOrigin(t *testing.T, objects int) *changingOrigin {
	o := &changingOrigin{latest: make([]atomic.Int64, objects), purged: make([]atomic.Int64, objects)}
	o.Server = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		o.requests.Add(1)
		n, _ := strconv.Atoi(r.URL.Path[1:])
		w.Header().Set("Cache-Control", "max-age=3600")
		w.Header().Set("Surrogate-Key", "object"+r.URL.Path[1:])
		_, _ = w.Write(editionBody(n, o.latest[n].Load()))
	}))
	t.Cleanup(o.Close)
	return o
}

// change makes a new edition of object n, and purges the last by URL or by tag.
// Only one goroutine may change an object.
func (o *changingOrigin) change(admin string, n int) error {
	edition, query := o.latest[n].Add(1), "url="+o.site+"/"
	if (int64(n)+edition)%2 == 0 {
		query = "tag=object"
	}
	_, _, err := request(http.MethodPost, admin+"/purge?"+query+strconv.Itoa(n))
	if err == nil {
		o.purged[n].Store(edition)
	}
	return err
}

// read fails the test if the proxy answers with a wrong or purged body, and returns any other failure.
func (o *changingOrigin) read(t *testing.T, proxy string, n int) error {
	oldest := o.purged[n].Load()
	_, body, err := request(http.MethodGet, proxy+"/"+strconv.Itoa(n))
	if err != nil {
		return err
	}
	edition, _ := strconv.ParseInt(string(body[:min(len(body), 7)]), 10, 64)
	if !bytes.Equal(body, editionBody(n, edition)) {
		t.Errorf("%s gave a wrong body for object %d: %d bytes, %.40q", proxy, n, len(body), body)
	} else if edition < oldest {
		t.Errorf("%s gave edition %d of object %d after the purge for edition %d", proxy, edition, n, oldest)
	}
	return nil
}

func (o *changingOrigin) readAll(t *testing.T, proxies ...*process) {
	t.Helper()
	for _, p := range proxies {
		base := p.url("listen", "")
		for n := range o.latest {
			if err := o.read(t, base, n); err != nil {
				t.Fatal(err)
			}
		}
	}
}
