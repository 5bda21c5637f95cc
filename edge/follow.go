package edge

import (
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/edge/internal/upstream"
)

const maxRedirects = 5

// followFields are all that a followed redirect passes on. Credentials and cookies are for the site alone.
var followFields = []string{
	"Accept", "Accept-Encoding", "User-Agent", "Cdn-Loop",
	"Range", "If-Range", "If-Match", "If-None-Match", "If-Modified-Since", "If-Unmodified-Since",
}

func originOf(u *url.URL) string {
	return u.Scheme + "://" + withoutDefaultPort(u.Scheme, strings.ToLower(u.Host))
}

// redirectTarget returns where resp points, if the rules say to go there.
func (p *policy) redirectTarget(resp *http.Response) *url.URL {
	switch resp.StatusCode {
	case http.StatusMovedPermanently, http.StatusFound, http.StatusSeeOther, http.StatusTemporaryRedirect, http.StatusPermanentRedirect:
		if to, err := resp.Location(); err == nil && to.User == nil && slices.Contains(p.follow, originOf(to)) {
			return to
		}
	}
	return nil
}

// follow returns the answer at the end of resp's redirects.
func (p *reverseProxy) follow(x *exchange, r *http.Request, from *upstream.Origin, resp *http.Response) (*http.Response, error) {
	private, carried := false, http.Header{}
	var terms http.Header // of a redirect that answers an authorised request
	for hops := 0; ; hops++ {
		to := x.policy.redirectTarget(resp)
		if to == nil {
			break
		}
		_, _ = io.CopyN(io.Discard, resp.Body, 4<<10) // so that the connection is kept
		resp.Body.Close()
		if hops == maxRedirects {
			return nil, fmt.Errorf("over %d redirects", maxRedirects)
		}
		// Whoever may not be told where the file is may not have the file, whatever its storage says.
		private = private || isPrivate(resp.Header) || len(resp.Header["Set-Cookie"]) > 0 && !x.policy.dropSetCookie
		if hops == 0 && isAuthorised(&x.request) {
			private, terms = private || !controlHas(resp.Header, "public", "s-maxage"), resp.Header
		}
		for _, name := range []string{"Vary", "Surrogate-Key", "Cache-Tag", "Set-Cookie"} {
			carried[name] = append(carried[name], resp.Header[name]...)
		}
		next := (&http.Request{Method: r.Method, URL: to, Header: http.Header{}}).WithContext(r.Context())
		for _, name := range followFields {
			if values, ok := r.Header[name]; ok {
				next.Header[name] = values
			}
		}
		var via http.RoundTripper = p.elsewhere
		if originOf(to) == originOf(from.URL) {
			via = from.Transport
		}
		var err error
		if resp, err = via.RoundTrip(next); err != nil {
			return nil, fmt.Errorf("following a redirect to %s: %w", to.Host, err)
		}
	}
	for name, values := range carried {
		if len(values) > 0 {
			resp.Header[name] = append(resp.Header[name], values...)
		}
	}
	switch {
	case private:
		resp.Header.Set("Cache-Control", "private")
		delete(resp.Header, "Cdn-Cache-Control")
	case terms != nil && resp.StatusCode < http.StatusBadRequest && !isPrivate(resp.Header):
		// The origin that checks credentials says for how long others may do without them, and not the storage.
		for _, name := range sharingFields {
			if delete(resp.Header, name); len(terms[name]) > 0 {
				resp.Header[name] = terms[name]
			}
		}
	}
	return resp, nil
}
