package icp

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"strings"
	"time"
)

var errSlow = errors.New("icp: the sibling stopped sending")

// Transport returns a RoundTripper that gets a response from a sibling if one
// has it, and otherwise from next, or [http.DefaultTransport] if next is nil.
// Put it beneath an HTTP cache. A sibling that fails before its header costs
// only time; one that fails within a body fails that read.
//
// Siblings are asked about a GET or HEAD of an http URL, unless it has a body,
// credentials other than cookies, or a demand for the origin's own answer.
func (c *Client) Transport(next http.RoundTripper) http.RoundTripper {
	if next == nil {
		next = http.DefaultTransport
	}
	return &transport{c, next}
}

type transport struct {
	client *Client
	next   http.RoundTripper
}

func (t *transport) RoundTrip(req *http.Request) (*http.Response, error) {
	c := t.client
	if !worthAsking(req) {
		c.skipped.Add(1)
	} else if s := c.locate(req.Context(), targetURL(req).String()); s != nil {
		if resp := s.fetch(req); resp != nil {
			c.hits.Add(1)
			return resp, nil
		}
		c.falseHits.Add(1)
	}
	return t.next.RoundTrip(req)
}

// CloseIdleConnections is what [http.Client.CloseIdleConnections] looks for.
func (t *transport) CloseIdleConnections() {
	for _, s := range t.client.siblings {
		s.http.CloseIdleConnections()
	}
	(&http.Client{Transport: t.next}).CloseIdleConnections()
}

func worthAsking(req *http.Request) bool {
	h := req.Header
	if req.Method != "" && req.Method != http.MethodGet && req.Method != http.MethodHead || req.URL == nil ||
		req.URL.Scheme != "http" || req.URL.Host == "" || req.URL.User != nil || req.URL.Opaque != "" ||
		req.Body != nil && req.Body != http.NoBody || h["Authorization"] != nil || h["Upgrade"] != nil {
		return false
	}
	if strings.ContainsFunc(req.URL.RawQuery, func(r rune) bool { return r <= ' ' || r == 0x7f }) {
		return false // Squid would take the query for malformed
	}
	for directive := range strings.SplitSeq(strings.Join(h["Cache-Control"], ",")+","+h.Get("Pragma"), ",") {
		switch strings.ToLower(strings.TrimSpace(directive)) {
		case "no-cache", "no-store", "max-age=0", "only-if-cached": // the last would go round a mesh
			return false
		}
	}
	return true
}

// targetURL spells the URL as Squid stores it, since Squid looks a query up byte for byte.
func targetURL(req *http.Request) *url.URL {
	u := *req.URL
	u.Host = strings.TrimSuffix(strings.ToLower(cmp.Or(req.Host, u.Host)), ":80")
	u.Path, u.Fragment, u.RawFragment = cmp.Or(u.Path, "/"), "", ""
	return &u
}

// fetch returns nil unless the sibling delivers. An error status may be the
// sibling's own and not the origin's, so it is never passed on.
func (s *sibling) fetch(req *http.Request) *http.Response {
	ctx, cancel := context.WithCancelCause(req.Context())
	tried := false // a request that net/http refuses to send says nothing of the sibling
	out := req.Clone(httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GetConn: func(string) { tried = true }}))
	out.URL, out.Host = targetURL(req), ""
	if out.Header == nil {
		out.Header = http.Header{}
	}
	out.Header.Del("Proxy-Authorization") // it is for the proxy of the next transport
	out.Header.Set("Cache-Control", strings.Join(append(out.Header["Cache-Control"], "only-if-cached"), ", "))

	body := &siblingBody{from: s, cancel: cancel}
	stop := body.watch(s.cfg.FetchTimeout)
	resp, err := s.http.RoundTrip(out)
	inTime := stop()
	if err != nil {
		cancel(nil)
		if tried && req.Context().Err() == nil {
			s.rest(err)
		}
		return nil
	}
	body.ReadCloser = resp.Body
	if !inTime || resp.StatusCode < http.StatusOK || resp.StatusCode >= http.StatusBadRequest {
		body.Close()
		return nil
	}
	resp.Body, resp.Request = body, req
	return resp
}

// A siblingBody gives up on a sibling that stops sending.
type siblingBody struct {
	io.ReadCloser
	from   *sibling
	cancel context.CancelCauseFunc
}

func (b *siblingBody) watch(limit time.Duration) (stop func() bool) {
	return b.from.cfg.Clock.AfterFunc(limit, func() {
		b.from.rest(errSlow)
		b.cancel(errSlow)
	}).Stop
}

func (b *siblingBody) Read(p []byte) (int, error) {
	defer b.watch(b.from.cfg.StallTimeout)()
	return b.ReadCloser.Read(p)
}

func (b *siblingBody) Close() error {
	defer b.cancel(nil)
	return b.ReadCloser.Close()
}
