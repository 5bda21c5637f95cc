package frameworks

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"
)

// patience bounds each test, so that a hang fails it.
const patience = time.Minute

// A visit is one test's use of a suite.
type visit struct {
	*testing.T
	*suite
	ctx context.Context
}

// A response is one that has been read to its end, or to an error.
type response struct {
	status int
	header http.Header
	body   string
	err    error
}

func (r response) hit() bool { return strings.Contains(r.header.Get("Cache-Status"), "coopcache; hit") }

func (r response) String() string {
	return fmt.Sprintf("%d [%s] with %d bytes %.40q, error %v", r.status, r.header.Get("Cache-Status"), len(r.body), r.body, r.err)
}

func (v visit) url(a *article) string { return v.base + "/articles/" + a.id }

// open returns once the response's header has come.
func (v visit) open(method, url string, pairs ...string) (*http.Response, error) {
	req := must(http.NewRequestWithContext(v.ctx, method, url, nil))
	for i := 0; i < len(pairs); i += 2 {
		req.Header.Set(pairs[i], pairs[i+1])
	}
	resp, err := v.client.Do(req)
	if err == nil && resp.ProtoMajor != v.major {
		v.Errorf("the client spoke %s", resp.Proto)
	}
	return resp, err
}

func (v visit) ask(method, url string, pairs ...string) response {
	resp, err := v.open(method, url, pairs...)
	if err != nil {
		return response{err: err}
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return response{resp.StatusCode, resp.Header, string(body), err}
}

// want fails the test unless a GET gives this status and body.
func (v visit) want(url string, status int, body string, pairs ...string) response {
	v.Helper()
	got := v.ask(http.MethodGet, url, pairs...)
	if got.err != nil || got.status != status || got.body != body {
		v.Fatalf("%s gave %v; want %d with %d bytes %.40q", url, got, status, len(body), body)
	}
	return got
}

// fill asks for a URL once for each copy that the cache may keep of it. Balancers take turns, so each gets one request.
func (v visit) fill(url, body string) {
	v.Helper()
	for range max(v.copies, 1) {
		v.want(url, http.StatusOK, body)
	}
}

// wantHits fails the test unless every copy is a hit that leaves the site alone.
func (v visit) wantHits(a *article, url, body string) {
	v.Helper()
	before := a.fetches.Load()
	for range 2 {
		if got := v.want(url, http.StatusOK, body); !got.hit() || a.fetches.Load() != before {
			v.Fatalf("%s gave %v after %d more fetches; want a hit", url, got, a.fetches.Load()-before)
		}
	}
}

// read takes the next bytes from a response that has not ended.
func read(body io.Reader, want string) error {
	got := make([]byte, len(want))
	if n, err := io.ReadFull(body, got); string(got[:n]) != want {
		return fmt.Errorf("read %d bytes %.40q and the error %w; want %d bytes %.40q", n, got[:n], err, len(want), want)
	}
	return nil
}
