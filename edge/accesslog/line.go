package accesslog

import (
	"cmp"
	"fmt"
	"net"
	"net/http"
	"slices"
	"strings"
	"time"
)

// line is: time elapsed client result/status bytes method URL user hierarchy/peer type.
func (x *exchange) line(end time.Time, siblings []string) []byte {
	r := x.request
	client, _, _ := net.SplitHostPort(r.RemoteAddr)
	mediaType, _, _ := strings.Cut(x.Header().Get("Content-Type"), ";")
	hierarchy, peer := x.hierarchy(siblings)
	return fmt.Appendf(nil, "%d.%03d %6d %s %s/%03d %d %s %s - %s/%s %s\n",
		end.Unix(), end.Nanosecond()/1e6, end.Sub(x.start).Milliseconds(), field(client), x.result(), x.finalStatus(),
		x.bytes.Load(), field(r.Method), field(target(r)), hierarchy, field(peer), field(strings.TrimSpace(mediaType)))
}

// target leaves out the user name and password that a URL may hold.
func target(r *http.Request) string {
	if r.Method == http.MethodConnect {
		return r.URL.Host
	}
	scheme := "http"
	if r.TLS != nil {
		scheme = "https"
	}
	return cmp.Or(r.URL.Scheme, scheme) + "://" + r.Host + r.URL.RequestURI()
}

func (x *exchange) finalStatus() int {
	switch {
	case x.hijacked && x.request.Method != http.MethodConnect:
		return http.StatusSwitchingProtocols
	case x.status < http.StatusOK && (x.returned || x.bytes.Load() > 0):
		return http.StatusOK
	}
	return x.status
}

func (x *exchange) result() string {
	if x.hijacked {
		return "TCP_TUNNEL"
	}
	var ours string // the last, and never the origin's, since the cache adds it to every response that it passes on
	if all := x.Header()["Cache-Status"]; len(all) > 0 {
		ours = all[len(all)-1]
	}
	result := resultOf(strings.Split(ours, "; "), x.status)
	if !x.returned || x.unheard {
		result += "_ABORTED"
	}
	return result
}

func resultOf(cacheStatus []string, status int) string {
	has := func(parameter string) bool { return slices.Contains(cacheStatus, parameter) }
	switch {
	case !has("coopcache") && status == http.StatusForbidden:
		return "TCP_DENIED"
	case !has("coopcache"):
		return "NONE_NONE"
	case has("hit") && has("detail=memory"):
		return "TCP_MEM_HIT"
	case has("hit"):
		return "TCP_HIT"
	case has("collapsed"):
		return "TCP_CF_MISS"
	case has("fwd-status=304") && (has("fwd=stale") || has("fwd=request")):
		return "TCP_REFRESH_UNMODIFIED"
	case has("fwd=stale") && status >= http.StatusInternalServerError:
		return "TCP_REFRESH_FAIL_ERR"
	case has("fwd=stale") && has("detail=origin"):
		return "TCP_REFRESH_MODIFIED"
	case has("fwd=stale"):
		return "TCP_REFRESH_FAIL_OLD"
	}
	return "TCP_MISS"
}

func (x *exchange) hierarchy(siblings []string) (code, peer string) {
	addr := x.request.URL.Host
	if upstream := x.upstream.Load(); upstream != nil {
		addr = *upstream
	} else if !x.hijacked {
		return "HIER_NONE", ""
	}
	peer, _, _ = net.SplitHostPort(addr)
	if slices.Contains(siblings, addr) {
		return "SIBLING_HIT", peer
	}
	return "HIER_DIRECT", peer
}

// field makes text one field of printable ASCII, so that it can start no other field or line.
func field(text string) string {
	const hex = "0123456789ABCDEF"
	var b strings.Builder
	b.Grow(len(text))
	for _, c := range []byte(text) {
		if c > ' ' && c < 0x7f {
			b.WriteByte(c)
		} else {
			b.Write([]byte{'%', hex[c>>4], hex[c&15]})
		}
	}
	return cmp.Or(b.String(), "-")
}
