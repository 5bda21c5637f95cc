package httpcache

import (
	"cmp"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/record"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
)

// target returns the absolute URL that the client asks for.
func (q *request) target() url.URL {
	r := q.r
	u := *r.URL
	if r.Host != "" {
		u.Host = r.Host
	}
	if u.Scheme == "" {
		u.Scheme = "http"
		if r.TLS != nil {
			u.Scheme = "https"
		}
	}
	// A ReverseProxy leaves its own client's RequestURI in what it sends.
	if q.next.Handler != nil && len(r.RequestURI) > len(u.Path) {
		restorePrefix(&u, r.RequestURI)
	}
	return u
}

// restorePrefix undoes [http.StripPrefix], after which two mounts have the same paths.
func restorePrefix(u *url.URL, requestURI string) {
	raw, _, _ := strings.Cut(requestURI, "?")
	if !strings.HasPrefix(raw, "/") {
		_, raw, _ = strings.Cut(raw, "://")
		start := strings.IndexByte(raw, '/')
		if start < 0 {
			return
		}
		raw = raw[start:]
	}
	if len(raw)-2*strings.Count(raw, "%") <= len(u.Path) {
		return
	}
	if path, err := url.PathUnescape(raw); err == nil && strings.HasSuffix(path, u.Path) {
		u.Path, u.RawPath = path, raw
	}
}

// claimsTLS reports whether r came in plain text with an https URL as its
// target. Most origins answer that as http, which must not be stored as https.
func claimsTLS(r *http.Request) bool {
	return r.TLS == nil && r.URL.Scheme == "https" && r.RequestURI != "" && r.RequestURI[0] != '/'
}

// key returns the key of an absolute URL, or "" if it has none.
func (c *Cache) key(u url.URL) string {
	host, path := rfc.NormalHost(u.Scheme, u.Host), u.EscapedPath()
	if path == "" {
		path = "/"
	}
	if u.Opaque != "" || path[0] != '/' || strings.IndexByte(host, '/') >= 0 {
		return ""
	}
	var key string
	switch {
	case c.cfg.Key != nil:
		key = c.cfg.Key(&url.URL{
			Scheme: u.Scheme, Host: host, Path: cmp.Or(u.Path, "/"), RawPath: u.RawPath,
			RawQuery: u.RawQuery, ForceQuery: u.ForceQuery,
		})
	case u.RawQuery != "" || u.ForceQuery:
		key = u.Scheme + "://" + host + path + "?" + u.RawQuery
	default:
		key = u.Scheme + "://" + host + path
	}
	if strings.IndexByte(key, 0) >= 0 {
		return ""
	}
	return record.ShortKey(key)
}

// parseURL parses a URL that a caller of the API has given.
func parseURL(rawURL string) (*url.URL, error) {
	u, err := url.Parse(rawURL)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrInvalid, err)
	}
	if u.Scheme != "http" && u.Scheme != "https" || u.Host == "" {
		return nil, fmt.Errorf("%w: URL %q, want an absolute one such as http://example.com/page", ErrInvalid, rawURL)
	}
	return u, nil
}
