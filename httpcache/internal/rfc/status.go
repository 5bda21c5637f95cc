package rfc

import (
	"net/http"
	"strconv"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// Why a request went to the origin (RFC 9211 §2.2).
const (
	FwdBypass   = "bypass"
	FwdMethod   = "method"
	FwdURIMiss  = "uri-miss"
	FwdVaryMiss = "vary-miss"
	FwdMiss     = "miss"
	FwdRequest  = "request"
	FwdStale    = "stale"
	FwdPartial  = "partial"
)

// A CacheStatus is this cache's member of the Cache-Status field.
type CacheStatus struct {
	Hit       bool
	Fwd       string
	FwdStatus int
	Stored    bool
	Collapsed bool
	HasTTL    bool
	TTL       time.Duration
	Tier      coopcache.Tier // where the body came from
}

// Append appends the member's text to b.
func (s *CacheStatus) Append(b []byte) []byte {
	b = append(b, "coopcache"...)
	if s.Hit {
		b = append(b, "; hit"...)
	} else if s.Fwd != "" {
		b = append(append(b, "; fwd="...), s.Fwd...)
	}
	if s.FwdStatus != 0 {
		b = strconv.AppendInt(append(b, "; fwd-status="...), int64(s.FwdStatus), 10)
	}
	if s.Stored {
		b = append(b, "; stored"...)
	}
	if s.Collapsed {
		b = append(b, "; collapsed"...)
	}
	if s.HasTTL {
		b = strconv.AppendInt(append(b, "; ttl="...), int64(s.TTL/time.Second), 10)
	}
	if s.Tier != "" {
		b = appendTier(append(b, "; detail="...), string(s.Tier))
	}
	return b
}

// AddTo adds the member to the header of a response that the cache only passes on.
// A proxy's own refusal gets none (RFC 9211 §2), unless it would then end with
// another cache's. A proxy's word that no answer came says only why one was wanted.
func (s CacheStatus) AddTo(h http.Header, status int) {
	s.FwdStatus = status
	if MadeByProxy(status, h) {
		if status != http.StatusBadGateway && status != http.StatusGatewayTimeout && len(h[field.CacheStatus]) == 0 {
			return
		}
		s.FwdStatus, s.Tier = 0, ""
	}
	field.Merge(h, field.CacheStatus, []string{string(s.Append(nil))})
}

// MadeByProxy reports whether the nearest proxy calls an error its own (RFC 9209 §2.1.1).
func MadeByProxy(status int, h http.Header) bool {
	var nearest string
	for m := range field.Members(h["Proxy-Status"]) {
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
