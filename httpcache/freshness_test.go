package httpcache_test

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

func date(offset time.Duration) string { return testTime.Add(offset).Format(http.TimeFormat) }

func TestResponseIsFreshForExactlyItsLifetime(t *testing.T) {
	for fields, seconds := range map[string]int{
		"Cache-Control: max-age=60":                                         60,
		`Cache-Control: MAX-AGE="60"`:                                       60,
		"Cache-Control: max-age=60, max-age=600":                            60,
		"Cache-Control: max-age=60|Cache-Control: s-maxage=5":               5,
		`Cache-Control: ext="max-age=600, no-store", max-age=60`:            60,
		"Cache-Control: max-age=99999999999999999999":                       1 << 31,
		"Cache-Control: max-age=60|Age: 50":                                 10,
		"Cache-Control: max-age=60|Age: 50, 0":                              10,
		"Cache-Control: max-age=60|Age: 50.5":                               60,
		"Cache-Control: max-age=60|Age: soon":                               60,
		"Cache-Control: max-age=60|Expires: 0":                              60,
		"Cache-Control: max-age=60, no-store, must-understand":              60,
		"Expires: " + date(time.Minute):                                     60,
		"Expires: Wednesday, 02-Jan-30 03:05:05 GMT":                        60,
		"Expires: Wed Jan  2 03:05:05 2030":                                 60,
		"Expires: " + strings.ToLower(date(time.Minute)):                    60,
		"Last-Modified: " + date(-100*time.Minute):                          600,
		"Last-Modified: " + date(-1000*time.Hour):                           86400,
		"CDN-Cache-Control: max-age=60|Cache-Control: no-store":             60,
		"CDN-Cache-Control: max-age=1, a=(1 b);c, max-age=60":               60,
		"CDN-Cache-Control: max-age=6, &&&|Cache-Control: max-age=60":       60,
		`CDN-Cache-Control: max-age="600"|Cache-Control: max-age=60`:        60,
		"CDN-Cache-Control: no-store, &&&|Cache-Control: max-age=60":        0,
		"CDN-Cache-Control: Private, max-age=1.5|Cache-Control: max-age=60": 0,
		"CDN-Cache-Control: private|Cache-Control: max-age=60":              0,
		"CDN-Cache-Control: public|Expires: " + date(time.Minute):           0,
		`Cache-Control: max-age=60, no-cache="vary"`:                        0,
		"Cache-Control: max-age=-1":                                         0,
		"Cache-Control: max-age=60s":                                        0,
		"Cache-Control: max-age=60, no-cache":                               0,
		`Cache-Control: max-age=60, a="b, no-store`:                         0,
		"Cache-Control: max-age=60, private; x":                             0,
		"Cache-Control: max-age=60|Age: 60":                                 0,
		"Cache-Control: max-age=60|Content-Type: text/event-stream":         0,
		"Expires: 0|Last-Modified: " + date(-time.Hour):                     0,
		"Expires: Wed, 02 Jan 2030 3:05:05 GMT":                             0,
		"Expires: Wed,  02 Jan 2030 03:05:05 GMT":                           0,
		"Expires: Wed, 02 Jan 2030 03:05:05.5 GMT":                          0,
		"Expires: Wednesday, 02-Jan-30 03:05:05 UTC":                        0,
		"Expires: " + date(time.Hour) + "|Expires: " + date(time.Hour):      0,
		"Content-Type: text/plain":                                          0,
	} {
		t.Run(fields, func(t *testing.T) {
			g := newRig(t, middleware, httpcache.Config{}, numbered(strings.Split(fields, "|")...))
			g.get("/")
			if seconds > 0 {
				g.clock.Advance(time.Duration(seconds-1) * time.Second)
				wantBody(t, g.get("/"), "1")
				wantEqual(t, "Fresh", g.cache.Fresh(t.Context(), g.url+"/"), true)
				g.clock.Advance(time.Second)
			}
			wantEqual(t, "Fresh", g.cache.Fresh(t.Context(), g.url+"/"), false)
			wantBody(t, g.get("/"), "2")
		})
	}
}

func TestStatusDecidesWhatIsStored(t *testing.T) {
	modified := "Last-Modified: " + date(-time.Hour)
	for _, c := range []struct {
		status int
		field  string
		stored bool
	}{
		{404, modified, true},
		{301, modified, true},
		{302, modified, false},
		{500, modified, false},
		{302, "Cache-Control: max-age=60", true},
		{204, "Cache-Control: max-age=60", true},
		{599, "Cache-Control: max-age=60", true},
		{599, "Cache-Control: max-age=60, must-understand", false},
		{429, "Cache-Control: max-age=60", false},
		{206, "Cache-Control: max-age=60", false},
		{304, "Cache-Control: max-age=60", false},
	} {
		t.Run(fmt.Sprint(c.status, " ", c.field), func(t *testing.T) {
			g := newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, _ *http.Request) {
				setFields(w.Header(), c.field)
				w.WriteHeader(c.status)
			})
			g.get("/")
			r := g.get("/")
			wantEqual(t, "status", r.status, c.status)
			wantEqual(t, "hit", r.hit(), c.stored)
		})
	}
}

func TestAgeCountsTheOriginsDelayAndTheTimeStored(t *testing.T) {
	var g *rig
	g = newRig(t, proxy, httpcache.Config{}, func(w http.ResponseWriter, _ *http.Request) {
		setFields(w.Header(), "Cache-Control: max-age=100", "Age: 10", "Cache-Status: inner; hit")
		g.clock.Advance(3 * time.Second)
	})
	first := g.get("/")
	wantEqual(t, "Age of the miss", first.header.Get("Age"), "10")
	wantEqual(t, "miss", first.cacheStatus(), "inner; hit, coopcache; fwd=uri-miss; fwd-status=200; stored; detail=origin")
	g.clock.Advance(20 * time.Second)
	hit := g.get("/")
	wantEqual(t, "Age", strings.Join(hit.header["Age"], ","), "33")
	wantEqual(t, "Date", hit.header.Get("Date"), date(0))
	wantEqual(t, "hit", hit.cacheStatus(), "inner; hit, coopcache; hit; ttl=67; detail=memory")
}

func TestRequestDirectives(t *testing.T) {
	for _, c := range []struct {
		response, request string
		age               int
		want              string
	}{
		{"", "no-cache", 0, "2"},
		{"", "max-age=0", 0, "2"},
		{"", "max-age=10", 10, "1"},
		{"", "max-age=10", 11, "2"},
		{"", "min-fresh=20", 40, "1"},
		{"", "min-fresh=20", 41, "2"},
		{"", "max-stale", 1000, "1"},
		{"", "max-stale=10", 70, "1"},
		{"", "max-stale=10", 71, "2"},
		{"must-revalidate", "max-stale", 61, "2"},
		{"proxy-revalidate", "max-stale", 61, "2"},
		{"s-maxage=60", "max-stale", 61, "2"},
		{"stale-while-revalidate=60", "max-age=100", 61, "2"},
		{"", "no-store", 0, "1"},
		{"", "only-if-cached", 59, "1"},
		{"", "only-if-cached", 60, ""},
	} {
		t.Run(fmt.Sprint(c), func(t *testing.T) {
			g := newRig(t, middleware, httpcache.Config{}, numbered("Cache-Control: max-age=60, "+c.response))
			g.get("/")
			g.clock.Advance(time.Duration(c.age) * time.Second)
			r := g.get("/", "Cache-Control: "+c.request)
			wantBody(t, r, c.want)
			wantEqual(t, "504", r.status == http.StatusGatewayTimeout, c.want == "")
			if c.want == "2" {
				wantBody(t, g.get("/"), "2")
			}
		})
	}
}

func TestNoStoreRequestStoresNothing(t *testing.T) {
	g := newRig(t, proxy, httpcache.Config{}, numbered("Cache-Control: max-age=60"))
	g.get("/", "Cache-Control: no-store")
	wantEqual(t, "keys", len(keys(g.memory)), 0)
}
