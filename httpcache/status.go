package httpcache

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
)

const cacheStatusField = "Cache-Status"

// Why a request went to the origin (RFC 9211 §2.2).
const (
	fwdBypass   = "bypass"
	fwdMethod   = "method"
	fwdURIMiss  = "uri-miss"
	fwdVaryMiss = "vary-miss"
	fwdMiss     = "miss"
	fwdRequest  = "request"
	fwdStale    = "stale"
	fwdPartial  = "partial"
)

// A cacheStatus is this cache's member of the Cache-Status field.
type cacheStatus struct {
	hit       bool
	fwd       string
	fwdStatus int
	stored    bool
	collapsed bool
	hasTTL    bool
	ttl       time.Duration
	tier      coopcache.Tier // where the body came from
}

func (s *cacheStatus) append(b []byte) []byte {
	b = append(b, "coopcache"...)
	if s.hit {
		b = append(b, "; hit"...)
	} else if s.fwd != "" {
		b = append(append(b, "; fwd="...), s.fwd...)
	}
	if s.fwdStatus != 0 {
		b = strconv.AppendInt(append(b, "; fwd-status="...), int64(s.fwdStatus), 10)
	}
	if s.stored {
		b = append(b, "; stored"...)
	}
	if s.collapsed {
		b = append(b, "; collapsed"...)
	}
	if s.hasTTL {
		b = strconv.AppendInt(append(b, "; ttl="...), int64(s.ttl/time.Second), 10)
	}
	if s.tier != "" {
		b = appendTier(append(b, "; detail="...), string(s.tier))
	}
	return b
}

// addTo adds the member to the header of a response that the cache only passes on.
// A proxy's own refusal gets none (RFC 9211 §2), unless it would then end with
// another cache's. A proxy's word that no answer came says only why one was wanted.
func (s cacheStatus) addTo(h http.Header, status int) {
	s.fwdStatus = status
	if madeByProxy(status, h) {
		if status != http.StatusBadGateway && status != http.StatusGatewayTimeout && len(h[cacheStatusField]) == 0 {
			return
		}
		s.fwdStatus, s.tier = 0, ""
	}
	mergeField(h, cacheStatusField, []string{string(s.append(nil))})
}

// madeByProxy reports whether the nearest proxy calls an error its own (RFC 9209 §2.1.1).
func madeByProxy(status int, h http.Header) bool {
	var nearest string
	for m := range members(h["Proxy-Status"]) {
		nearest = m
	}
	return status >= http.StatusBadRequest && strings.Contains(strings.ReplaceAll(nearest, "; ", ";"), ";error=")
}

// appendTier quotes a name that a user's store chose, unless it is a plain word.
func appendTier(b []byte, tier string) []byte {
	if !strings.ContainsFunc(tier, func(r rune) bool { return r < 'a' || r > 'z' }) {
		return append(b, tier...)
	}
	return strconv.AppendQuote(b, strings.Map(func(r rune) rune {
		if r < ' ' || r > '~' {
			return '?'
		}
		return r
	}, tier))
}
