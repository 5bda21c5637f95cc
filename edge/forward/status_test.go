package forward

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"testing"

	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
)

func TestOwnRefusalIsNotCreditedToTheOrigin(t *testing.T) {
	for want, cfg := range map[string]Config{
		"403 Forbidden, coopcache; error=destination_ip_prohibited, ": {},
		"508 Loop Detected, coopcache; error=proxy_loop_detected, ":   {Allow: networks("127.0.0.1/32")},
	} {
		memory, err := store.NewMemory(store.Config{MaxBytes: 1 << 20})
		if err != nil {
			t.Fatal(err)
		}
		defer memory.Close()
		p := New(cfg)
		origins := &http.Transport{DialContext: p.DialContext, DisableKeepAlives: true}
		s := httptest.NewServer(p.Handler(httpcache.Handler(memory, &httputil.ReverseProxy{
			Rewrite:      func(r *httputil.ProxyRequest) { p.AddVia(r.Out.Header, 1, 1) },
			Transport:    origins,
			ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) { WriteError(w, err) },
		})))
		defer s.Close()

		// The proxy is asked for its own address.
		self, _ := url.Parse(s.URL)
		resp, err := (&http.Client{Transport: &http.Transport{Proxy: http.ProxyURL(self), DisableKeepAlives: true}}).Get(s.URL)
		if err != nil {
			t.Fatal(err)
		}
		resp.Body.Close()
		if got := resp.Status + ", " + resp.Header.Get("Proxy-Status") + ", " + resp.Header.Get("Cache-Status"); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}
