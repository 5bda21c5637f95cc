package upstream

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"testing"
	"testing/synctest"
	"time"
)

func TestFrozenOriginIsPassedOverAndTriedOnceAPause(t *testing.T) {
	for patience, want := range map[time.Duration]string{
		frozenAfter: "lost lost lost spare spare / lost spare / first first",
		time.Second: "lost lost lost lost lost / lost lost / first first", // hasty clients prove nothing
	} {
		synctest.Test(t, func(t *testing.T) {
			origin := func(name string) *Origin {
				return &Origin{URL: &url.URL{Host: name}, Health: NewHealth(Checks{}, slog.New(slog.DiscardHandler))}
			}
			pool, _ := NewPool([]*Origin{origin("first"), origin("spare")}, Balances["first"], 0)
			frozen, got := true, ""
			ask := func(times int) {
				for range times {
					ctx, cancel := context.WithTimeout(t.Context(), patience)
					r, _ := http.NewRequestWithContext(ctx, http.MethodGet, "/", nil)
					resp, o, err := pool.RoundTrip(r, func(o *Origin, r *http.Request) (*http.Response, error) {
						if frozen && o.URL.Host == "first" {
							<-r.Context().Done()
							return nil, r.Context().Err()
						}
						return &http.Response{StatusCode: http.StatusOK, Body: http.NoBody}, nil
					})
					if cancel(); err != nil {
						got += "lost "
						continue
					}
					resp.Body.Close()
					got += fmt.Sprint(o.URL.Host, " ")
				}
				got += "/ "
				time.Sleep(defaultPause)
			}
			ask(5)
			ask(2)
			frozen = false
			if ask(2); got != want+" / " {
				t.Errorf("with a patience of %v: %s", patience, got)
			}
		})
	}
}
