package forward_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"net/http/httputil"

	"github.com/coopcache/coopcache/edge/forward"
)

// By default only clients on loopback may use the proxy.
func Example() {
	guard := forward.New(forward.Config{})
	proxy := guard.Handler(&httputil.ReverseProxy{
		Rewrite:      func(r *httputil.ProxyRequest) { guard.AddVia(r.Out.Header, r.In.ProtoMajor, r.In.ProtoMinor) },
		Transport:    &http.Transport{DialContext: guard.DialContext},
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { forward.WriteError(w, err) },
	})

	r := httptest.NewRequest(http.MethodGet, "http://site.test/", nil)
	r.RemoteAddr = "192.0.2.1:50000"
	w := httptest.NewRecorder()
	proxy.ServeHTTP(w, r)
	fmt.Println(w.Code, w.Header().Get("Proxy-Status"))
	// Output: 403 coopcache; error=http_request_denied
}
