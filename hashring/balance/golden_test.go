package balance

import (
	"net/http"
	"reflect"
	"strings"
	"testing"
	"time"
)

// wantGolden checks that v is served as text and read from it, also with a field
// that a later release adds, and that another format is refused.
func wantGolden[T Report | Table](t *testing.T, v T, text string) {
	served := serve(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) { serveJSON(w, req, v) }), http.MethodGet, "/")
	if got := served.Body.String(); got != text+"\n" {
		t.Errorf("got\n%swant\n%s", got, text)
	}
	for start, readable := range map[string]bool{`{"format":1,`: true, `{"format":1,"later":[1],`: true, `{"format":2,`: false} {
		peer := hosts{"peer": answering(strings.Replace(text, `{"format":1,`, start, 1))}
		got, err := fetchJSON[T](t.Context(), peer, "http://peer/", time.Minute, maxTableBytes)
		if (err == nil) != readable || readable && !reflect.DeepEqual(*got, v) {
			t.Errorf("%s…: got %+v, %v", start, got, err)
		}
	}
}

func TestReportKeepsItsJSON(t *testing.T) {
	wantGolden(t, Report{Flag: High, Capacity: 10, Load: 9.5, Hot: []int{1}, Counts: []uint64{0, 19}},
		`{"format":1,"flag":"high","capacity":10,"load":9.5,"hot":[1],"counts":[0,19]}`)
	if ReportPath != "/.well-known/coopcache-load" {
		t.Errorf("ReportPath is %q", ReportPath)
	}
}

func TestTableKeepsItsJSON(t *testing.T) {
	wantGolden(t, Table{
		Caches: []Cache{
			{ID: "a", Addr: "a:80", Weight: 2, Flag: Low, Capacity: 10, Load: 1.5},
			{ID: "b", Addr: "https://b:443", Down: true, Flag: Middle},
		},
		Routes: []Route{{Slot: 7, Shares: []Share{{ID: "a", Fraction: 1}}}},
	}, `{"format":1,"caches":[{"id":"a","addr":"a:80","weight":2,"flag":"low","capacity":10,"load":1.5},`+
		`{"id":"b","addr":"https://b:443","down":true,"flag":"middle","load":0}],`+
		`"routes":[{"slot":7,"shares":[{"id":"a","fraction":1}]}]}`)
}
