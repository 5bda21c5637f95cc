package httpcache

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// tidy returns r, or a copy without the oddities that would keep it from the
// cache or change its meaning on the way to the origin.
func tidy(r *http.Request) *http.Request {
	if r.URL.RawPath != "" {
		if u := *r.URL; keepEscapes(&u) {
			r = r.WithContext(r.Context())
			// Some proxies, such as oxy's, go by RequestURI.
			r.URL, r.RequestURI = new(u), strings.Replace(r.RequestURI, r.URL.RawPath, u.EscapedPath(), 1)
		}
	}
	if upgrade := r.Header["Upgrade"]; len(upgrade) == 1 && strings.EqualFold(upgrade[0], "h2c") {
		r = withoutH2C(r)
	}
	if r.ContentLength < 0 && r.ProtoMajor >= 3 && r.Body != nil && rfc.ReadsOnly(r) {
		r = withKnownBody(r)
	}
	return r
}

// keepEscapes mends a path with a byte that should have been escaped, such as |.
// Package url would discard that spelling, and send an escaped delimiter such as
// %2F bare, while routers such as chi's would go on using it. Afterwards the key,
// the origin and the router have one spelling. It reports whether it changed u.
func keepEscapes(u *url.URL) bool {
	const delimiters = "$&+,/:;=@"
	if u.RawPath == "" || u.EscapedPath() == u.RawPath {
		return false
	}
	var raw []byte
	for _, c := range []byte(u.RawPath) {
		if c > ' ' && c <= '~' && strings.IndexByte("\"#<>?\\^`{|}", c) < 0 {
			raw = append(raw, c)
		} else {
			raw = fmt.Appendf(raw, "%%%02X", c)
		}
	}
	mended := url.URL{Path: u.Path, RawPath: string(raw)}
	escapesDelimiter := strings.ContainsFunc(delimiters, func(d rune) bool {
		return strings.Count(u.Path, string(d)) > strings.Count(u.RawPath, string(d))
	})
	if mended.EscapedPath() != mended.RawPath {
		return false // Path has been changed since
	}
	if u.RawPath = ""; escapesDelimiter {
		u.RawPath = mended.RawPath
	}
	return true
}

// withoutH2C declines an offer of HTTP/2 in plain text (RFC 9113 §3.1), which
// Java's client makes with every request.
func withoutH2C(r *http.Request) *http.Request {
	r = r.WithContext(r.Context())
	r.Header = r.Header.Clone()
	var others []string
	for option := range field.Members(r.Header["Connection"]) {
		if !strings.EqualFold(option, "Upgrade") && !strings.EqualFold(option, "HTTP2-Settings") {
			others = append(others, option)
		}
	}
	for _, name := range []string{"Upgrade", "Http2-Settings", "Connection"} {
		delete(r.Header, name)
	}
	if len(others) > 0 {
		r.Header.Set("Connection", strings.Join(others, ", "))
	}
	return r
}

// withKnownBody finds out whether a request has a body. Under HTTP/3 the header
// does not say, so a GET has a ContentLength of -1 and a stream that ends at once.
func withKnownBody(r *http.Request) *http.Request {
	first := make([]byte, 1)
	n, err := io.ReadFull(r.Body, first)
	r = r.WithContext(r.Context())
	if err == io.EOF {
		r.Body.Close()
		r.Body, r.ContentLength = http.NoBody, 0
		return r
	}
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(first[:n]), r.Body), r.Body}
	return r
}
