//go:build linux

package main

import (
	"context"
	"net/http"
	"net/http/httptest"
	"os/exec"
	"sync/atomic"
	"testing"
)

func TestSharesMakeAWhole(t *testing.T) {
	total := 0
	for _, c := range classes {
		total += c.share
	}
	if total != 1000 || classes[0].objects+classes[1].objects != changingObjects {
		t.Fatalf("the shares come to %d, or the first two classes are not the changing objects", total)
	}
}

func TestClientFlagsAnotherObjectADamagedBodyAndAPurgedVersion(t *testing.T) {
	s, w := newSite(), httptest.NewRecorder()
	s.ServeHTTP(w, httptest.NewRequest(http.MethodGet, "/7", nil))
	resp, body := &http.Response{StatusCode: w.Code, Header: w.Header()}, w.Body.Bytes()
	if err := s.check(7, 0, resp, body); err != nil {
		t.Fatal(err)
	}
	for what, err := range map[string]error{
		"another object": s.check(8, 0, resp, body), "a short body": s.check(7, 0, resp, body[1:]), "a purged version": s.check(7, 1, resp, body),
	} {
		if err == nil {
			t.Errorf("%s passed", what)
		}
	}
}

func TestWrkCountsADamagedBodyAndABrokenConnection(t *testing.T) {
	if _, err := exec.LookPath("wrk"); err != nil {
		t.Skip(err)
	}
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	s, dir := newSite(), t.TempDir()
	var requests atomic.Int64
	origin := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		switch requests.Add(1) {
		case 10:
			w.Header().Set("Soak-Slice", "0 100")
			_, _ = w.Write(s.pad[1:101])
			return
		case 20:
			panic(http.ErrAbortHandler)
		case 200:
			stop()
		}
		s.ServeHTTP(w, r)
	}))
	defer origin.Close()
	if err := writeScript(dir, s); err != nil {
		t.Fatal(err)
	}
	if r, err := runWrk(ctx, dir, origin.Listener.Addr().String(), 1); err != nil || r.wrong != 1 || r.broken != 1 || r.requests < 198 {
		t.Fatalf("%+v, %v", r, err)
	}
}
