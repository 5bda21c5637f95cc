package httpcache

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"net/http"
	"net/url"
	"strings"
)

// A key is a URL, then a NUL and a letter for whatever belongs to that URL. No
// URL holds a NUL, so no request can name one of these.
const (
	// These are followed by the format, and then by the ID of their record.
	variantMark = "\x00v" // and the variant's digest
	chunkMark   = "\x00c" // and the chunk's number
	demandMark  = "\x00d" // and the segment's number

	// What a purge deletes has no format in its key, so that a purge by a member
	// of one release reaches what a member of another has stored.
	longMark = "\x00l" // and the digest of a URL that was cut to maxURLBytes
	tagMark  = "\x00t" // and the tag, with no URL before it
	epochKey = "\x00e"

	maxURLBytes = 2048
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
	if q.next.handler != nil && len(r.RequestURI) > len(u.Path) {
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

// normalHost returns host in lower case, without the scheme's default port.
func normalHost(scheme, host string) string {
	host = lowerASCII(host)
	if scheme == "https" {
		return strings.TrimSuffix(host, ":443")
	}
	return strings.TrimSuffix(host, ":80")
}

// lowerASCII leaves other letters alone: [strings.ToLower] makes "i" of "İ",
// which in a domain name is another letter, and so another owner's host.
func lowerASCII(s string) string {
	var lower []byte
	for i := range len(s) {
		if 'A' <= s[i] && s[i] <= 'Z' {
			if lower == nil {
				lower = []byte(s)
			}
			lower[i] += 'a' - 'A'
		}
	}
	if lower == nil {
		return s
	}
	return string(lower)
}

// key returns the key of an absolute URL, or "" if it has none.
func (c *Cache) key(u url.URL) string {
	host, path := normalHost(u.Scheme, u.Host), u.EscapedPath()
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
	if len(key) > maxURLBytes {
		sum := sha256.Sum256([]byte(key))
		return key[:maxURLBytes] + longMark + string(sum[:])
	}
	return key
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

// subkey returns the key of a numbered part of the response with that ID.
func subkey(urlKey, mark string, id uint64, n int64) string {
	b := [17]byte{format}
	binary.BigEndian.PutUint64(b[1:], id)
	binary.BigEndian.PutUint64(b[9:], uint64(n))
	return urlKey + mark + string(b[:])
}

func variantKey(urlKey string, index uint64, d digest) string {
	b := [9]byte{format}
	binary.BigEndian.PutUint64(b[1:], index)
	return urlKey + variantMark + string(b[:]) + string(d[:])
}
