// Package origin asks what the cache wraps, a handler or a RoundTripper, and gives
// the answer of either one form.
package origin

import (
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/httpcache/internal/field"
	"github.com/coopcache/coopcache/httpcache/internal/rfc"
	"github.com/coopcache/coopcache/httpcache/internal/work"
)

// An Origin is what the cache wraps, as one request sees it.
type Origin struct {
	Pool *work.Pool

	// A handler.
	Serve  func(http.ResponseWriter, *http.Request) error
	Status func(error) int // of an error of Serve; nil is 500
	Visit  *Visit

	Transport http.RoundTripper // in place of Handler
	Host      string            // to ask for, if the request spells it otherwise
	Encoding  string            // to send as Accept-Encoding, unless it is empty
}

// A Call is a request to the origin whose header has come.
type Call struct {
	rfc.Head
	work.Scope
	Resp    *http.Response
	capture *capture // nil for a RoundTripper
	trimmed bool
}

// Send asks the origin for out, a copy of the client's request that it may change. The
// call ends with out's context until it is unlinked.
// If it is for a waiting client, a handler may use that client's connection.
func (o *Origin) Send(out *http.Request, forClient bool) (*Call, error) {
	// The origin must answer for the host in the key. A ServeMux, for one, takes
	// another spelling for another site.
	if o.Host != "" {
		out.Host = o.Host
	}
	if o.Encoding != "" {
		out.Header.Set("Accept-Encoding", o.Encoding)
	}
	out.Cancel = nil //nolint:staticcheck // an http.Client's Timeout closes it, and would end a shared fetch

	k := &Call{Scope: o.Pool.NewScope(out.Context())}
	answered := false
	defer func() {
		if !answered {
			k.Cancel()
		}
	}()
	k.Sent = o.Pool.Clock.Now()
	var err error
	if o.Transport != nil {
		k.Resp, err = o.Transport.RoundTrip(out.WithContext(k.Ctx)) //nolint:bodyclose // Call.Close does
	} else {
		k.capture = newCapture(k.Scope, o.Visit, forClient)
		k.Resp, err = k.capture.serve(o, out) //nolint:bodyclose // Call.Close does
	}
	if err != nil {
		return nil, err
	}
	if k.Resp.Body == nil {
		k.Resp.Body = http.NoBody
	}
	if k.Resp.Header == nil {
		k.Resp.Header = http.Header{}
	}
	k.Status, k.Header, k.Received = k.Resp.StatusCode, k.Resp.Header, o.Pool.Clock.Now()
	if k.capture == nil && len(k.Resp.Trailer) > 0 {
		// A Response moves this field out of its header, and a handler needs it there.
		k.Header = k.Header.Clone()
		k.Header.Set("Trailer", strings.Join(slices.Sorted(maps.Keys(k.Resp.Trailer)), ", "))
	}
	answered = true
	return k, nil
}

// Length returns the length of the body, if no trailer is to follow it.
func (k *Call) Length() int64 {
	switch {
	case k.Status == http.StatusNoContent:
		return 0
	case len(k.Header["Trailer"]) > 0:
		return field.UnknownLength
	case k.Resp.ContentLength > 0:
		return min(k.Resp.ContentLength, 1<<field.OffsetBits-1)
	}
	// A RoundTripper that leaves ContentLength zero may still have a body.
	return field.DeclaredLength(k.Header)
}

// Hijacked reports whether the handler took the connection instead of answering.
func (k *Call) Hijacked() bool { return k.Status == statusHijacked }

// AlsoCancel has the end of the call free a context that its request was made with.
// It must come before the call is shared.
func (k *Call) AlsoCancel(cancel func()) {
	own := k.Cancel
	k.Cancel = func() { own(); cancel() }
}

// Close ends the call.
func (k *Call) Close() {
	k.Resp.Body.Close()
	k.Cancel()
}

// A Silence is the result of a handler that returned without writing. Its framework
// decides on the response afterwards, so the cache must neither write nor store one.
type Silence struct {
	Err    error // what the handler returned
	Status int   // what the framework would make of Err; zero without one

	capture *capture
}

func (s *Silence) Error() string { return "httpcache: the handler wrote no response" }

// HandBack leaves the response to the framework: it gives the client's writer the
// handler's fields, and connects the handler's writer to it. Echo, for one, keeps
// that writer, and later writes its error page there.
func (s *Silence) HandBack(to http.ResponseWriter) {
	w := s.capture
	for name, values := range w.header {
		field.Merge(to.Header(), name, values)
	}
	w.header, w.handedBack = to.Header(), to
}
