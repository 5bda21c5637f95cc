package rfc

import (
	"bytes"
	"net/http"
	"time"
)

// A Fault is a way in which an origin fails. A stale response that may stand in
// for one may also stand in for those before it.
type Fault int

// The faults, from the most to the least certain that the origin has nothing to say.
const (
	NoFault     Fault = iota
	Unreachable       // no response came
	Hung              // none has come yet
	Erring            // its response is an error
)

// FaultOf returns the fault that a response shows. Its errors are those of RFC 5861 §4, and 429.
func FaultOf(status int, h http.Header) Fault {
	switch status {
	case http.StatusBadGateway, http.StatusGatewayTimeout:
		if len(h) == 0 || MadeByProxy(status, h) { // a ReverseProxy's own has no fields
			return Unreachable
		}
		return Erring
	case http.StatusInternalServerError, http.StatusServiceUnavailable, http.StatusTooManyRequests:
		return Erring
	}
	return NoFault
}

// Passing reports whether a status is about the origin's moment, and so says
// nothing against a stored response.
func Passing(status int) bool {
	return status >= 500 || status == http.StatusTooManyRequests || status == http.StatusRequestTimeout
}

// Covers returns the last fault that the response may stand in for. Without a
// stale-if-error of its own, it may be used for as long as disconnected says
// when the origin cannot be reached (RFC 9111 §4.2.4).
func (resp *Response) Covers(d *RequestDirectives, now time.Time, disconnected time.Duration, targets []string) Fault {
	over := resp.Age(now) - resp.Lifetime
	window := resp.StaleIfError
	if d.StaleIfError.Set {
		window = d.StaleIfError.Value
	}
	switch {
	case resp.Flags.Has(FlagNoCache) || over >= 0 && resp.Flags.Has(FlagNeverStale):
		return NoFault
	case window > 0 && over < window:
		return Erring
	case disconnected == 0 || over >= disconnected || d.StaleIfError.Set:
		return NoFault
	case bytes.Contains(bytes.ToLower(resp.Fields), []byte("stale-if-error")) &&
		parseResponseDirectives(resp.Fields.Header(), targets).staleIfError.Set:
		return NoFault
	case resp.NeverFresh() || d.DemandsValidation(): // a slow origin is then worth the wait
		return Unreachable
	}
	return Hung
}
