package httpcache

import (
	"net/http"
	"net/url"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/store"
)

var goldenTime = time.Unix(1_800_000_000, 0)

func parseHeader(text string) http.Header {
	h := http.Header{}
	for line := range strings.SplitSeq(text, "\n") {
		name, value, _ := strings.Cut(line, ": ")
		h.Add(name, value)
	}
	return h
}

// FuzzKeepEscapes checks that a path keeps its meaning and its segments, and ends with one spelling.
func FuzzKeepEscapes(f *testing.F) {
	for _, target := range []string{"/a%2Fb|", "/%61/é", "/{%3B};%25^", "/a%2fb", "/[%40]`?q=|"} {
		f.Add(target)
	}
	f.Fuzz(func(t *testing.T, target string) {
		u, err := url.ParseRequestURI(target)
		if err != nil || target[0] != '/' {
			return
		}
		raw, _, _ := strings.Cut(target, "?")
		path := u.Path
		keepEscapes(u)
		sent := u.EscapedPath()
		again, err := url.ParseRequestURI(sent)
		if err != nil || again.Path != path || again.RawPath != u.RawPath || keepEscapes(u) {
			t.Fatalf("%q became %q, with the RawPath %q", target, sent, u.RawPath)
		}
		for _, delimiter := range strings.Split("$&+,/:;=@", "") {
			if strings.Count(sent, delimiter) != strings.Count(raw, delimiter) {
				t.Fatalf("%q became %q", target, sent)
			}
		}
	})
}

// FuzzHeaders runs every parser of fields, and checks what they hand to the rest.
func FuzzHeaders(f *testing.F) {
	f.Add("Cache-Control: max-age=5, no-cache=\"a, b\"\nAge: 1\nVary: A\nEtag: \"x\"\nCache-Tag: a,b", "Range: bytes=2-\nIf-Range: \"x\"\nA: \"1,")
	f.Add("CDN-Cache-Control: max-age=5;a=?1, b=(1 2.5)\nContent-Range: bytes 0-4/10", "Cache-Control: max-stale, min-fresh=1\nIf-None-Match: W/\"x\", *")
	f.Add("Expires: Sunday, 06-Nov-44 08:49:37 GMT\nLast-Modified: Sun Nov  6 08:49:37 1994", "If-Modified-Since: Sun, 06 Nov 1994 08:49:37 GMT\nRange: bytes=-3")
	f.Add("Cache-Control: max-age=5\nCache-Groups: \"a\\\"b\";x=1, c", "Range: bytes=0-1, 7-, -2\nAccept-Encoding: GZIP;q=0.0, *")
	memory, err := store.NewMemory(store.Config{MaxBytes: 1 << 20})
	if err != nil {
		f.Fatal(err)
	}
	defer memory.Close()
	c := mustNew(memory)
	f.Fuzz(func(t *testing.T, response, req string) {
		r, h := &http.Request{URL: &url.URL{}, Header: parseHeader(req)}, parseHeader(response)
		if part, length, ok := rfc.ParseContentRange(h); ok && (part.Start < 0 || part.Start >= part.End || part.End > length) {
			t.Fatalf("Content-Range is %v of %d", part, length)
		}
		cand, ok := (&fetch{c: c, q: request{r: r, rules: &c.handlerRules}}).admit(rfc.Head{Status: http.StatusOK, Header: h, Sent: goldenTime, Received: goldenTime}, 10)
		if !ok {
			return
		}
		if slices.Contains(h["Cache-Control"], "private") && h["Cdn-Cache-Control"] == nil || cand.Fields.Header()["Set-Cookie"] != nil {
			t.Fatal("a private response was admitted")
		}
		cand.ChunkSize, cand.Body = 0, []byte("0123456789")
		var rec record.Record
		if err := rec.Decode(cand.Encode()); err != nil {
			t.Fatal(err)
		}
		rfc.ReduceEncoding(r.Header["Accept-Encoding"])
		rfc.WidenRange(r.Header, 1009)
		d := rfc.ParseRequestDirectives(r.Header)
		if rec.Use(&d, rec.Age(goldenTime)) == rfc.UseFresh && rec.Lifetime <= rec.InitialAge {
			t.Fatal("a stale response is fresh")
		}
		rfc.Selector{Header: r.Header}.Digest(rfc.EncodeVary(cand.vary))
		var p reply
		if p.shape(r, &rec) && int64(len(p.data)) != p.contentLength() {
			t.Fatalf("%d bytes under a length of %d", len(p.data), p.contentLength())
		}
	})
}
