package rfc

import (
	"net/http"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// WholeBodyRequest returns a copy of r with no range or condition. A HEAD stays
// one, since a router may have chosen the handler by the method.
func WholeBodyRequest(r *http.Request) *http.Request {
	out := r.Clone(r.Context())
	for _, name := range []string{"Range", "If-Range", "If-None-Match", "If-Modified-Since", "Cache-Control"} {
		delete(out.Header, name)
	}
	return out
}

// NormalHost returns host in lower case, without the scheme's default port.
func NormalHost(scheme, host string) string {
	host = field.LowerASCII(host)
	if scheme == "https" {
		return strings.TrimSuffix(host, ":443")
	}
	return strings.TrimSuffix(host, ":80")
}

// Canonical reports whether the cache can find a header's fields. A Transport
// sends a name such as "authorization" as it stands in the map.
func Canonical(h http.Header) bool {
	for name := range h {
		if name != http.CanonicalHeaderKey(name) {
			return false
		}
	}
	return true
}

// ForOriginOnly reports whether a request asks for what only the origin can give or judge.
func ForOriginOnly(h http.Header) bool {
	// A proxy removes the fields that Connection names. Were one of them in Vary,
	// the response would be stored for a value that the origin never saw.
	for name := range field.Members(h["Connection"]) {
		if !strings.EqualFold(name, "close") && !slices.ContainsFunc(field.HopByHop, func(hop string) bool { return strings.EqualFold(hop, name) }) {
			return true
		}
	}
	return len(h["Upgrade"]) > 0 || len(h["If-Match"]) > 0 || len(h["If-Unmodified-Since"]) > 0
}

// ReadsOnly reports whether r is a GET or a HEAD.
func ReadsOnly(r *http.Request) bool {
	return r.Method == http.MethodGet || r.Method == http.MethodHead || r.Method == ""
}
