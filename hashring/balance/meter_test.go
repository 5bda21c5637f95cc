package balance

import (
	"encoding/json"
	"errors"
	"math"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/vclock"
)

func serve(h http.Handler, method, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(method, target, nil))
	return w
}

func slotOf(target string) int { return Slot(httptest.NewRequest(http.MethodGet, target, nil)) }

func TestMeterFlagsLoadAgainstCapacity(t *testing.T) {
	clock := vclock.New(time.Unix(0, 0))
	m := closing(NewMeter(MeterConfig{Capacity: 50, Clock: clock, Manual: true}))(t)
	h := m.Handler(http.NotFoundHandler())
	for requests, want := range map[int]Flag{0: Low, 59: Low, 60: Middle, 89: Middle, 90: High, 101: High} {
		for range requests {
			serve(h, http.MethodGet, "/a")
		}
		clock.Advance(2 * time.Second)
		m.Step(t.Context())
		m.Step(t.Context())
		if r := m.Report(); r.Flag != want || r.Load != float64(requests)/2 {
			t.Errorf("%d requests in two seconds: %s at %v; want %s", requests, r.Flag, r.Load, want)
		}
	}
	if got, want := m.Stats(), (MeterStats{Requests: 399, Intervals: 6, HighIntervals: 2, OverIntervals: 1}); got != want {
		t.Errorf("got %+v; want %+v", got, want)
	}
}

func TestMeterServesItsHotSlotsAndPassesTheRestOn(t *testing.T) {
	clock := vclock.New(time.Unix(0, 0))
	m := closing(NewMeter(MeterConfig{Capacity: 100, Clock: clock, Manual: true}))(t)
	h := m.Handler(http.NotFoundHandler())
	for path, n := range map[string]int{"/warm": 20, "/hot": 30, "/a": 1, "/b": 1, "http://other.example" + ReportPath: 1} {
		for range n {
			if code := serve(h, http.MethodGet, path).Code; code != http.StatusNotFound {
				t.Fatalf("%s: status %d is not the handler's", path, code)
			}
		}
	}
	serve(h, http.MethodGet, ReportPath)
	clock.Advance(time.Second)
	m.Step(t.Context())
	var r Report
	if err := json.NewDecoder(serve(h, http.MethodGet, ReportPath).Body).Decode(&r); err != nil {
		t.Fatal(err)
	}
	if want := []int{slotOf("/hot"), slotOf("/warm")}; !slices.Equal(r.Hot, want) || r.Load != 53 {
		t.Errorf("load %v with hot slots %v; want 53 with %v", r.Load, r.Hot, want)
	}
	if code := serve(h, http.MethodPost, ReportPath).Code; code != http.StatusMethodNotAllowed {
		t.Errorf("POST gave %d", code)
	}
}

// Meters and routers of different releases must agree.
func TestGoldenSlotsAndHomes(t *testing.T) {
	got := []int{slotOf("http://example.com/"), slotOf("https://EXAMPLE.com"), slotOf("http://example.com:8080/a%2Fb?q=é")}
	if got, want := append(got, testLayout(t, 5).homes[:8]...), []int{173, 173, 450, 3, 0, 1, 4, 2, 0, 0, 1}; !slices.Equal(got, want) {
		t.Errorf("got %#v; want %v", got, want)
	}
}

func errorOf[T any](_ T, err error) error { return err }

func TestBadSettingsAreRefused(t *testing.T) {
	at := func(addr string) []coopcache.Member { return []coopcache.Member{{ID: "a", Addr: addr}} }
	for name, err := range map[string]error{
		"no capacity":       errorOf(NewMeter(MeterConfig{})),
		"NaN capacity":      errorOf(NewMeter(MeterConfig{Capacity: math.NaN()})),
		"negative interval": errorOf(NewMeter(MeterConfig{Capacity: 1, Interval: -1})),
		"no members":        errorOf(NewDirectory(DirectoryConfig{})),
		"no address":        errorOf(NewDirectory(DirectoryConfig{Members: at("")})),
		"address with path": errorOf(NewDirectory(DirectoryConfig{Members: at("127.0.0.1:1/x")})),
		"other scheme":      errorOf(NewDirectory(DirectoryConfig{Members: at("ftp://127.0.0.1:1")})),
		"repeated ID":       errorOf(NewDirectory(DirectoryConfig{Members: append(at("127.0.0.1:1"), at("127.0.0.1:2")...)})),
		"no directory":      errorOf(NewRouter(RouterConfig{})),
		"bare directory":    errorOf(NewRouter(RouterConfig{Directory: "127.0.0.1:1"})),
		"bad first members": errorOf(NewRouter(RouterConfig{Directory: "http://127.0.0.1:1", Members: at("")})),
	} {
		if !errors.Is(err, coopcache.ErrConfig) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}
