package accesslog

import (
	"bytes"
	"errors"
	"io"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"
)

type output struct {
	bytes.Buffer
	before func(p []byte) (keep int, err error)
}

func (o *output) Write(p []byte) (int, error) {
	if o.before != nil {
		if keep, err := o.before(p); err != nil {
			o.Buffer.Write(p[:keep])
			return keep, err
		}
	}
	return o.Buffer.Write(p)
}

func (o *output) Close() error { return nil }

func start(out *output) *Log {
	l, _ := New(Config{Open: func() (io.WriteCloser, error) { return out, nil }, Logger: slog.New(slog.DiscardHandler)})
	return l
}

func logged(r *http.Request, handler http.HandlerFunc) string {
	var out output
	l := start(&out)
	func() {
		defer func() { _ = recover() }()
		l.Handler(handler).ServeHTTP(httptest.NewRecorder(), r)
	}()
	l.Close()
	return out.String()
}

func TestLineIsSquids(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		got := logged(httptest.NewRequest(http.MethodGet, "http://user:secret@site.test/a?b=c", nil), func(w http.ResponseWriter, _ *http.Request) {
			w.Header()["Cache-Status"] = []string{"coopcache; fwd=uri-miss", "coopcache; hit; ttl=5; detail=memory"}
			w.Header().Set("Content-Type", "text/html; charset=utf-8")
			_, _ = io.WriteString(w, "hello")
		})
		if want := "946684800.000      0 192.0.2.1 TCP_MEM_HIT/200 5 GET http://site.test/a?b=c - HIER_NONE/- text/html\n"; got != want {
			t.Fatalf("got  %qwant %q", got, want)
		}
	})
}

func TestAbortedResponseIsLoggedAsFarAsItGot(t *testing.T) {
	got := logged(httptest.NewRequest(http.MethodGet, "/", nil), func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Cache-Status", "coopcache; fwd=uri-miss")
		_, _ = io.WriteString(w, "hal")
		panic(http.ErrAbortHandler)
	})
	if !strings.Contains(got, " TCP_MISS_ABORTED/200 3 GET ") {
		t.Fatalf("got %q", got)
	}
}

func FuzzNoTextMakesAFieldOrALine(f *testing.F) {
	for _, text := range []string{"", " ", "a b", "x\n1.000 1 10.0.0.1 TCP_HIT/200 1 GET http://forged/ - HIER_NONE/- -", "\r\t\x00\x1b[2J\x7f", "\u00a0\u0085\u2028"} {
		f.Add(text)
	}
	tenFields := regexp.MustCompile(`\A[!-~]+( +[!-~]+){9}\n\z`)
	f.Fuzz(func(t *testing.T, text string) {
		for _, method := range []string{text, http.MethodConnect} {
			r := &http.Request{Method: method, Host: text, RemoteAddr: text + ":1", URL: &url.URL{Scheme: text, Host: text, Path: text, RawQuery: text}}
			var got string
			synctest.Test(t, func(*testing.T) { // or the writer's pause would be nearly all of the time
				got = logged(r, func(w http.ResponseWriter, _ *http.Request) {
					w.Header()["Content-Type"], w.Header()["Cache-Status"] = []string{text}, []string{text}
				})
			})
			if !tenFields.MatchString(got) && len(text) < 1<<16 {
				t.Fatalf("logged %q", got)
			}
		}
	})
}

func TestBlockedOutputHoldsUpNoRequestAndDropsAreCounted(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		release := make(chan struct{})
		l := start(&output{before: func([]byte) (int, error) { <-release; return 0, nil }})
		for range 10 {
			l.add(bytes.Repeat([]byte{'\n'}, maxPendingBytes/4))
			synctest.Wait()
		}
		if err := l.Close(); err == nil {
			t.Error("Close hid the loss")
		}
		close(release)
		<-l.done
		if s := l.Stats(); s != (Stats{Written: 5, Dropped: 5}) {
			t.Errorf("%+v", s)
		}
	})
}

func TestLineCutByAFullDiskDoesNotRunIntoTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		out := &output{before: func(p []byte) (int, error) {
			if p[0] == 'f' {
				return 3, errors.New("no space")
			}
			return 0, nil
		}}
		l := start(out)
		l.add([]byte("first\n"))
		synctest.Wait()
		l.add([]byte("second\n"))
		if err := l.Close(); err != nil || out.String() != "fir\nsecond\n" || l.Stats() != (Stats{1, 1}) {
			t.Fatalf("wrote %q, %v, %+v", out, err, l.Stats())
		}
	})
}
