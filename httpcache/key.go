package httpcache

import (
	"cmp"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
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
	if q.w == nil || len(r.RequestURI) <= len(u.Path) {
		return u
	}
	// A balancer such as oxy's leaves only its backend's address in the URL.
	if r.URL.Host != "" && len(u.Path) <= 1 && u.RawQuery == "" {
		if asked, err := url.ParseRequestURI(r.RequestURI); err == nil {
			u.Path, u.RawPath, u.RawQuery, u.ForceQuery = asked.Path, asked.RawPath, asked.RawQuery, asked.ForceQuery
		}
	} else {
		restorePrefix(&u, r.RequestURI)
	}
	keepEscapes(&u)
	return u
}

// A publicURL is what a client asked a proxy in front of the cache for.
type publicURL struct {
	host string // empty if the proxy did not say
	path string // with the query
}

// public returns the URL that the client used, if something on the way may have
// changed its host or its path. Operators purge that URL, and not the one in the key.
func (q *request) public() (publicURL, bool) {
	if q.plainlyPublic() {
		return publicURL{}, false
	}
	r, requestURI := q.r, q.r.RequestURI
	if requestURI == "" && q.w == nil && len(r.Header["X-Forwarded-Host"]) > 0 {
		requestURI = r.URL.RequestURI() // oxy's proxy clears it
	}
	asked, err := url.ParseRequestURI(requestURI)
	if err != nil || asked.Opaque != "" || requestURI == "*" {
		return publicURL{}, false
	}
	keepEscapes(asked)
	u, public := q.target(), publicURL{host: asked.Host, path: asked.RequestURI()}
	for public.host = range field.Members(r.Header["X-Forwarded-Host"]) {
		break
	}
	var renamed bool
	switch h := r.Header; {
	case public.host != "":
		renamed = !strings.EqualFold(public.host, u.Host)
	case r.URL.Host != "": // a proxy in this process has chosen a backend, and perhaps named it in Host too
		renamed = strings.EqualFold(u.Host, r.URL.Host)
	case len(h["X-Forwarded-For"])+len(h["X-Real-Ip"])+len(h["Forwarded"]) > 0 || r.ProtoMajor == 1 && r.ProtoMinor == 0:
		// By default nginx speaks HTTP/1.0 and names its upstream: an address, or a name without a domain.
		_, err := netip.ParseAddr(u.Hostname())
		renamed = err == nil || !strings.Contains(u.Hostname(), ".")
	}
	if !renamed {
		public.host = u.Host
	}
	return public, renamed || public.path != u.RequestURI()
}

// plainlyPublic spares most requests the parsing in public: their URL is as it
// came, and no proxy says that it had another host.
func (q *request) plainlyPublic() bool {
	r, h := q.r, q.r.Header
	path, query, _ := strings.Cut(r.RequestURI, "?")
	if q.w == nil || r.URL.Host != "" || path != r.URL.Path || query != r.URL.RawQuery {
		return false
	}
	if hosts := h["X-Forwarded-Host"]; len(hosts) > 0 {
		return hosts[0] == r.Host
	}
	return r.ProtoAtLeast(1, 1) && len(h["X-Forwarded-For"])+len(h["X-Real-Ip"])+len(h["Forwarded"]) == 0
}

// originForm returns the path and query of a request's target, which may be an absolute URL.
func originForm(requestURI string) string {
	if strings.HasPrefix(requestURI, "/") {
		return requestURI
	}
	_, rest, _ := strings.Cut(requestURI, "://")
	if start := strings.IndexAny(rest, "/?"); start >= 0 {
		return rest[start:]
	}
	return "/"
}

// restorePrefix undoes [http.StripPrefix], after which two mounts have the same paths.
func restorePrefix(u *url.URL, requestURI string) {
	raw, _, _ := strings.Cut(originForm(requestURI), "?")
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
	keepEscapes(u)
	return u, nil
}
