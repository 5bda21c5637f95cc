// Package hop holds the answers that a proxy, reverse or forward, gives by itself.
package hop

import (
	"errors"
	"net"
	"net/http"
	"strconv"
)

// Fail names its kind of error in Proxy-Status (RFC 9209), so that neither the
// client nor the cache takes the response for an origin's.
func Fail(w http.ResponseWriter, status int, kind, cause string) {
	w.Header().Set("Proxy-Status", "coopcache; error="+kind)
	http.Error(w, "coopcache: "+cause, status)
}

// Unreachable tells a client why the server gave no answer.
func Unreachable(w http.ResponseWriter, err error) {
	status, kind, cause := http.StatusBadGateway, "destination_unavailable", "the server did not answer"
	if netErr, ok := errors.AsType[net.Error](err); ok && netErr.Timeout() {
		status = http.StatusGatewayTimeout
	}
	if errors.As(err, new(*net.DNSError)) {
		kind, cause = "dns_error", "the server's name could not be resolved"
	}
	Fail(w, status, kind, cause)
}

// Loop refuses a request that has come back to this proxy.
func Loop(w http.ResponseWriter, cause string) {
	Fail(w, http.StatusLoopDetected, "proxy_loop_detected", cause)
}

// Count obeys Max-Forwards (RFC 9110 §7.6.2). It returns the request to pass on, or
// nil if it has answered. A value that is not a number is passed on as it is.
func Count(w http.ResponseWriter, r *http.Request, methods string) *http.Request {
	if r.Method != http.MethodOptions && r.Method != http.MethodTrace {
		return r
	}
	switch hops, err := strconv.ParseUint(r.Header.Get("Max-Forwards"), 10, 31); {
	case errors.Is(err, strconv.ErrSyntax):
		return r
	case hops > 0:
		r = r.Clone(r.Context())
		r.Header.Set("Max-Forwards", strconv.FormatUint(hops-1, 10))
		return r
	}
	w.Header().Set("Allow", methods)
	if r.Method == http.MethodTrace { // an echo could show a script the client's credentials
		Fail(w, http.StatusMethodNotAllowed, "http_request_error", "Max-Forwards ends here, and this proxy does not echo requests")
	}
	return nil
}

// Methods is the Allow field of a proxy that does not tunnel.
const Methods = "GET, HEAD, POST, PUT, PATCH, DELETE, OPTIONS"
