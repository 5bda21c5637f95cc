package edge

import (
	"net/url"
	"testing"
)

func TestProxysOwnNameStandsForTheOriginAndSitesStayApart(t *testing.T) {
	p := reverseProxy{origin: &url.URL{Host: "origin.example:8000"}}
	for host, want := range map[string]string{
		"": "origin.example:8000", "127.0.0.1:8080": "origin.example:8000", "[::1]:8080": "origin.example:8000", "LocalHost": "origin.example:8000",
		"a.example": "a.example", "web1:8080": "web1:8080",
	} {
		if got := p.site(host); got != want {
			t.Errorf("site(%q) = %q, want %q", host, got, want)
		}
	}
}
