package edge

import (
	"bufio"
	"context"
	"net"
	"net/http"
	"time"
)

// An exchange is one request on its way through a node. To cost a single allocation it
// is three things: the request that the cache gets; that request's context, where the
// cache's hooks and the relay find it; and the writer of the response.
//
// A fetch may outlive the response, and so reads only the fields down to forwarded.
type exchange struct {
	context.Context
	request http.Request

	site      *site
	policy    *policy
	scheme    string // the client's
	bypass    bool
	personal  bool // the request has a cookie or a field for which the rules bypass
	stoodIn   bool // the key has a site's standIn for its host
	forwarded [len(forwardedFields)]string

	http.ResponseWriter
	deliver func(*http.Request, int, http.Header)
	began   time.Duration // since epoch
	tier    tier
	status  int // 0 until the final header is written
	bytes   int64
}

// epoch lets a request read the monotonic clock alone, which is the cheaper half of time.Now.
var epoch = time.Now()

// noRules is the policy of a request that no site's rules are for.
var noRules = new(policy)

func newExchange(w http.ResponseWriter, r *http.Request, s *site, hooks *Hooks) *exchange {
	x := &exchange{Context: r.Context(), site: s, policy: noRules, ResponseWriter: w, deliver: hooks.Deliver, began: time.Since(epoch)}
	x.request = *r.WithContext(x)
	return x
}

type exchangeKey struct{}

func (x *exchange) Value(key any) any {
	if key == (exchangeKey{}) {
		return x
	}
	return x.Context.Value(key)
}

func exchangeOf(r *http.Request) *exchange { return r.Context().Value(exchangeKey{}).(*exchange) }

// serve passes the request to next, and counts the response even if next panics.
func (x *exchange) serve(next http.Handler) {
	defer x.count()
	next.ServeHTTP(x, &x.request)
}

func (x *exchange) count() {
	if x.request.Method == http.MethodHead {
		x.bytes = 0
	}
	x.site.traffic.count(x.tier, x.status, x.bytes)
}

// settle has the last word on the final header.
func (x *exchange) settle(status int) {
	if x.status != 0 {
		return
	}
	h := x.Header()
	x.status, x.tier = status, tierOf(h)
	x.site.traffic.time(x.tier, time.Since(epoch)-x.began)
	x.policy.deliver(&x.request, x.personal, status, h)
	if x.deliver != nil {
		x.deliver(&x.request, status, h)
	}
}

func (x *exchange) WriteHeader(status int) {
	if status >= http.StatusOK {
		x.settle(status)
	}
	x.ResponseWriter.WriteHeader(status)
}

func (x *exchange) Write(p []byte) (int, error) {
	x.settle(http.StatusOK)
	n, err := x.ResponseWriter.Write(p)
	x.bytes += int64(n)
	return n, err
}

func (x *exchange) FlushError() error {
	x.settle(http.StatusOK)
	return http.NewResponseController(x.ResponseWriter).Flush()
}

func (x *exchange) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	conn, buffered, err := http.NewResponseController(x.ResponseWriter).Hijack()
	if err == nil && x.status == 0 {
		x.status, x.tier = http.StatusSwitchingProtocols, tierBypass
	}
	return conn, buffered, err
}

func (x *exchange) Unwrap() http.ResponseWriter { return x.ResponseWriter }
