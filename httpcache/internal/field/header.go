package field

import (
	"net/http"
	"slices"
)

// HopByHop describe one connection or one proxy, and are never stored (RFC 9111 §3.1).
var HopByHop = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
}

// Sent leaves out the fields of a trailer that were announced and never came.
func Sent(trailer http.Header) http.Header {
	sent := http.Header{}
	for name, values := range trailer {
		if len(values) > 0 {
			sent[name] = values
		}
	}
	return sent
}

// Encoded reports whether a body has a content coding, such as gzip.
func Encoded(h http.Header) bool { return len(h["Content-Encoding"]) > 0 }

// Merge sets a field in a header that outer middleware may have written
// to. It adds to the fields that are lists of independent members.
func Merge(h http.Header, name string, values []string) {
	switch name {
	case "Vary", "Set-Cookie", "Link", "Via", "Server-Timing", "Content-Security-Policy", CacheStatus:
		if prior := h[name]; len(prior) > 0 {
			values = slices.Concat(prior, values)
		}
	}
	h[name] = values
}

// CacheStatus is the field of RFC 9211.
const CacheStatus = "Cache-Status"
