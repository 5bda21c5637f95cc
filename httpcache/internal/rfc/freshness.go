package rfc

import (
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

const (
	// A response with only Last-Modified stays fresh for a tenth of the time
	// since then (RFC 9111 §4.2.2), up to a day.
	heuristicDivisor = 10
	maxHeuristic     = 24 * time.Hour

	// Last-Modified is a strong validator once Date is so far past it that two
	// clocks cannot explain the gap (RFC 9110 §8.8.2.2).
	strongDateGap = time.Minute
)

// initialAge is the corrected_initial_age of RFC 9111 §4.2.3.
func initialAge(h Head) time.Duration {
	var age time.Duration
	for first := range field.Members(h.Header["Age"]) {
		age, _ = parseSeconds(first) // an invalid one is ignored (RFC 9111 §5.1)
		break
	}
	// Date counts whole seconds, so a fraction of one is no sign of age.
	apparent := h.Received.Truncate(time.Second).Sub(h.date())
	return min(max(apparent, age+h.Received.Sub(h.Sent), 0), MaxDelta)
}

// freshnessLifetime follows RFC 9111 §4.2.1. It reports false if the response
// has no explicit lifetime and may not be given one.
func freshnessLifetime(h Head, d *responseDirectives) (time.Duration, bool) {
	switch {
	case d.sMaxAge.Set:
		return d.sMaxAge.Value, true
	case d.maxAge.Set:
		return d.maxAge.Value, true
	case len(h.Header["Expires"]) > 0 && !d.targeted:
		expires, ok := field.ParseDate(h.Header["Expires"], h.Received)
		if !ok {
			return 0, true
		}
		return min(max(expires.Sub(h.date()), 0), MaxDelta), true
	case !d.public && !heuristicStatus(h.Status):
		return 0, false
	}
	modified, ok := field.ParseDate(h.Header["Last-Modified"], h.Received)
	if !ok {
		return 0, true
	}
	return min(max(h.date().Sub(modified), 0)/heuristicDivisor, maxHeuristic), true
}

// Age is the current_age of RFC 9111 §4.2.3. A clock that is behind the one
// that stored the response adds nothing.
func (resp *Response) Age(now time.Time) time.Duration {
	return min(resp.InitialAge+min(max(now.Sub(resp.Received), 0), MaxDelta), MaxDelta)
}

// A Use is what a request may do with a stored response.
type Use int

// The uses of a stored response.
const (
	UseValidate Use = iota // ask the origin first
	UseFresh
	UseStale           // the request allows it
	UseWhileRefreshing // stale-while-revalidate allows it
)

// Use follows RFC 9111 §4.2 and §5.2, and RFC 5861 §3.
func (resp *Response) Use(d *RequestDirectives, age time.Duration) Use {
	left := resp.Lifetime - age
	switch {
	case resp.Flags.Has(FlagNoCache) || d.DemandsValidation():
	case d.MaxAge.Set && age > d.MaxAge.Value:
	case d.MinFresh.Set && left < d.MinFresh.Value:
	case left > 0:
		return UseFresh
	case resp.Flags.Has(FlagNeverStale):
	case d.MaxStale.Set && -left > d.MaxStale.Value:
	case -left < resp.StaleWhileRevalidate && (d.MaxStale.Set || !d.MaxAge.Set):
		return UseWhileRefreshing
	case d.MaxStale.Set:
		return UseStale
	}
	return UseValidate
}

// NeverFresh reports whether each request must validate the response for itself.
func (resp *Response) NeverFresh() bool {
	return resp.Flags.Has(FlagNoCache) || resp.Lifetime+resp.StaleWhileRevalidate <= resp.InitialAge
}

// Validatable reports whether the origin can be asked if the response has changed.
func (resp *Response) Validatable() bool {
	return len(resp.ETag) > 0 || resp.Flags.Has(FlagLastModified)
}
