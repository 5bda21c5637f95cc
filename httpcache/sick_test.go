package httpcache_test

import (
	"context"
	"fmt"
	"math"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

const coversErrors = brief + ", stale-if-error=3600"

// primeStale stores "old", and lets it go stale.
func (f *fleet) primeStale(fields ...string) {
	f.origin.serve("old", fields...)
	f.get(0)
	time.Sleep(2 * time.Second)
	f.cost()
}

func TestStaleCopyStandsInForAHungOrigin(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		f.primeStale(coversErrors)
		f.origin.delay(time.Hour)
		waits := []func() timed{f.start(0)}
		synctest.Wait()
		f.crowd(20, "old", 3*time.Second)
		time.Sleep(time.Millisecond)
		f.get(0).want(t, "old", 0)
		f.wantCost(1, anyBytes)
		waits[0]().want(t, "old", 3*time.Second)

		f.origin.serve("new", cacheable)
		time.Sleep(time.Minute + 5*time.Second)
		f.get(0).want(t, "new", atOnce)
	})
}

func TestSlowRevalidationIsStoredThoughItsClientHadTheCopy(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		f.primeStale(coversErrors)
		f.origin.serve("new", cacheable)
		f.origin.delay(12 * time.Second)
		f.get(0).want(t, "old", 3*time.Second)
		time.Sleep(10 * time.Second)
		f.crowd(3, "new", 0)
		f.wantCost(1, anyBytes)
	})
}

func TestStaleCopyOutlastsANewResponseThatFailsAfterItsHeader(t *testing.T) {
	for _, silent := range []bool{false, true} {
		eachFleet(t, httpcache.Config{StaleIfUnreachable: time.Hour}, func(_ *testing.T, f *fleet) {
			f.primeStale(brief)
			f.origin.serve(content(1, 5000), cacheable)
			f.origin.trip(1000, math.MaxInt64, func(r *http.Request) {
				if silent {
					f.origin.sleep(r, time.Hour)
				}
				panic(http.ErrAbortHandler)
			})
			f.crowd(6, "old", 3*time.Second)
			time.Sleep(2 * time.Minute)
			f.crowd(6, "old", 3*time.Second)
		})
	}
}

func TestFailingOriginIsProbedByOneRequestAtATime(t *testing.T) {
	for _, status := range []int{429, 500, 502, 503} {
		eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
			f.primeStale(coversErrors)
			var busy atomic.Int64
			f.origin.change(func(s *fileServer) {
				s.instead = func(w http.ResponseWriter, _ *http.Request) bool {
					wantEqual(t, "requests at the origin", busy.Add(1), 1)
					time.Sleep(50 * time.Millisecond)
					busy.Add(-1)
					w.WriteHeader(status)
					return true
				}
			})
			for range 60 {
				f.crowd(9, "old", atOnce)
				time.Sleep(500 * time.Millisecond)
			}
			f.wantCost(3*10, anyBytes) // each member pauses for itself
			f.origin.serve("new", cacheable)
			time.Sleep(5 * time.Second)
			f.get(1).want(t, "new", 0)
		})
	}
}

func TestHungHostIsNotAskedForEachOfItsResources(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		sweep := func(want string) (waited int) {
			results := make(chan timed, 40)
			for i := range cap(results) {
				go func() { results <- f.do(t.Context(), 0, http.MethodGet, fmt.Sprint(pageURL, i)) }()
				time.Sleep(3100 * time.Millisecond / 3)
			}
			for range cap(results) {
				r := <-results
				if r.want(t, want, 3*time.Second); r.took > 0 {
					waited++
				}
			}
			return waited
		}
		f.origin.serve("old", coversErrors)
		sweep("old")
		f.origin.delay(time.Hour)
		if waited := sweep("old"); waited > 10 {
			t.Errorf("%d clients waited for a host that hangs", waited)
		}
	})
}

func TestSlowOriginIsNotAskedByEveryWaiter(t *testing.T) {
	for delay, requests := range map[time.Duration]int{9 * time.Second: 1, 12 * time.Second: 2, 45 * time.Second: 3} {
		eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
			f.origin.delay(delay)
			f.crowd(30, "page", 2*delay)
			wantEqual(t, "hit", f.get(1).hit(), true)
			f.wantCost(requests, anyBytes)
		})
	}
}

func TestWaitersGetPastOneStuckRequest(t *testing.T) {
	for _, stale := range []bool{false, true} {
		eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
			if stale {
				f.primeStale(brief, `Etag: "0"`)
			}
			f.origin.delay(time.Hour)
			f.start(0)
			synctest.Wait()
			f.origin.serve("page", cacheable)
			f.crowd(30, "page", 11*time.Second)
			f.get(2).want(t, "page", 0)
			f.wantCost(3, anyBytes)
		})
	}
}

func TestWaitForAnOriginThatNeverAnswersEnds(t *testing.T) {
	eachFleet(t, httpcache.Config{CollapseTimeout: time.Second}, func(t *testing.T, f *fleet) {
		f.origin.delay(time.Hour)
		results := make(chan timed, 60)
		for i := range cap(results) {
			go func() { results <- f.get(i) }()
		}
		time.Sleep(40 * time.Second)
		asked, _ := f.cost()
		wantEqual(t, "requests that have asked or given up", asked+len(results), 60)
		wantEqual(t, "status", (<-results).status, http.StatusGatewayTimeout)
	})
}

func TestErrorAtRevalidationLeavesTheResponseStored(t *testing.T) {
	for _, status := range []int{408, 429, 503} {
		eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
			f.primeStale(brief, `Etag: "1"`)
			f.origin.failWith(status, cacheable)
			wantEqual(t, "status", f.get(0).status, status)
			f.origin.serve("old", brief, `Etag: "1"`)
			f.get(1).want(t, "old", 0)
			f.wantCost(2, 0)
		})
	}
}

func TestStaleCopyStandsInForAnUnreachableOrigin(t *testing.T) {
	for _, c := range []struct {
		field  string
		status int
		after  time.Duration
		stale  bool
	}{
		{brief, 502, 59 * time.Minute, true},
		{brief, 502, 61 * time.Minute, false},
		{brief, 503, 0, false},
		{brief + ", must-revalidate", 502, 0, false},
		{brief + ", stale-if-error=1", 502, time.Second, false},
		{"Cache-Control: s-maxage=1", 502, 0, false},
	} {
		eachFleet(t, httpcache.Config{StaleIfUnreachable: time.Hour}, func(t *testing.T, f *fleet) {
			f.primeStale(c.field)
			time.Sleep(c.after)
			f.origin.failWith(c.status)
			wantEqual(t, fmt.Sprint(c), f.get(1).body == "old", c.stale)
		})
	}
}

func TestExplicitStaleDirectiveCanWinOverSMaxAge(t *testing.T) {
	for _, despite := range []bool{false, true} {
		eachFleet(t, httpcache.Config{StaleDespiteSMaxAge: despite}, func(t *testing.T, f *fleet) {
			f.primeStale("Cache-Control: s-maxage=1, stale-while-revalidate=31535940")
			f.origin.serve("new", cacheable)
			wantEqual(t, "served stale", f.get(0).body == "old", despite)
			synctest.Wait()
			wantBody(t, f.get(0).result, "new")
		})
	}
}

func TestOthersTakeOverFromASilentConnection(t *testing.T) {
	body := content(1, 60*chunkData)
	for name, c := range map[string]struct {
		etag, probe string
	}{"whole": {`Etag: "1"`, ""}, "range": {`Etag: "1"`, byteRange(0, 2)}, "no validator": {"Other: 1", ""}} {
		for member := range 2 {
			t.Run(fmt.Sprint(name, member), func(t *testing.T) {
				eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
					f.origin.serve(body, cacheable, c.etag)
					f.origin.trip(20*chunkData, 1, func(r *http.Request) { f.origin.sleep(r, time.Hour) })
					if c.probe != "" {
						f.get(0, c.probe)
					}
					first := f.start(0)
					time.Sleep(time.Second)
					f.get(member).want(t, body, 10*time.Second)
					if r := first(); c.etag == `Etag: "1"` {
						r.want(t, body, 10*time.Second)
					} else if r.err == nil || r.took > time.Minute+time.Second {
						t.Errorf("the first client ended after %v with %v", r.took, r.err)
					}
				})
			})
		}
	}
}

func TestSilentBodyFailsAfterAMinute(t *testing.T) {
	for _, fields := range [][]string{{cacheable, `Etag: "1"`}, {cacheable}, {"Cache-Control: private"}} {
		eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
			f.origin.serve(content(1, 60*chunkData), fields...)
			f.origin.trip(20*chunkData, math.MaxInt64, func(r *http.Request) { f.origin.sleep(r, time.Hour) })
			for i, wait := range []func() timed{f.start(0), f.start(0), f.start(1)} {
				if r := wait(); r.err == nil || r.took < time.Minute || r.took > 80*time.Second {
					t.Errorf("%v: client %d ended after %v with %v", fields, i, r.took, r.err)
				}
			}
		})
	}
}

func TestPauseInABodyIsNotTakenForItsEnd(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		body := content(1, 30*chunkData)
		f.origin.serve(body, cacheable)
		f.origin.trip(10*chunkData, 1, func(r *http.Request) { f.origin.sleep(r, 50*time.Second) })
		f.get(0).want(t, body, 51*time.Second)
		f.get(1).want(t, body, 0)
		f.wantCost(1, len(body))
	})
}

func TestPassingFaultKeepsTheChunks(t *testing.T) {
	const size = 100 * chunkData
	body := content(1, size)
	begin := func(f *fleet) { f.origin.serve(body, cacheable, `Etag: "1"`) }
	for name, fault := range map[string]func(t *testing.T, f *fleet){
		"an error for one range": func(t *testing.T, f *fleet) {
			f.get(0, byteRange(0, 90*chunkData))
			for _, status := range []int{429, 503} {
				f.origin.failWith(status)
				wantEqual(t, "status", f.get(1, byteRange(95*chunkData, size)).status, status)
				wantEqual(t, "a whole body fails", f.get(1).err != nil, true)
			}
		},
		"a cut near the end": func(t *testing.T, f *fleet) {
			f.origin.trip(90*chunkData, 1, func(*http.Request) { panic(http.ErrAbortHandler) })
			f.get(0).want(t, body, atOnce)
		},
		"a viewer who leaves a slow download": func(t *testing.T, f *fleet) {
			f.origin.trip(0, math.MaxInt64, func(r *http.Request) { f.origin.sleep(r, time.Second) })
			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			f.do(ctx, 0, http.MethodGet, pageURL)
			time.Sleep(time.Minute)
		},
		"a restart in mid-download": func(_ *testing.T, f *fleet) {
			f.origin.trip(90*chunkData, 1, func(r *http.Request) { f.origin.sleep(r, time.Hour) })
			wait := f.start(0)
			time.Sleep(time.Second)
			f.restart()
			wait()
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
				begin(f)
				fault(t, f)
				begin(f)
				f.origin.trip(0, 0, nil)
				f.get(2).want(t, body, atOnce)
				f.wantCost(9, size+3*chunkData)
			})
		})
	}
}

func TestErrorForOneVariantLeavesTheOthersStored(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		f.origin.serve("page", cacheable, "Vary: Accept-Language")
		f.get(0, "Accept-Language: en")
		f.origin.failWith(http.StatusServiceUnavailable, cacheable)
		wantEqual(t, "status", f.get(1, "Accept-Language: sv").status, http.StatusServiceUnavailable)
		f.get(1, "Accept-Language: en").want(t, "page", 0)
	})
}

func TestSlowOriginIsNotAskedByEveryWaiterForARange(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(_ *testing.T, f *fleet) {
		body := content(1, 100*chunkData)
		f.origin.serve(body, cacheable, `Etag: "1"`)
		f.get(0, byteRange(0, 2))
		f.cost()
		f.origin.delay(12 * time.Second)
		f.crowd(30, body[50_000:70_000], 27*time.Second, byteRange(50_000, 70_000))
		f.wantCost(4, anyBytes) // two, but in an array a waiter may get the lease while the chunk is put
	})
}

func TestHungOriginIsNotAskedByEveryWaiterForARange(t *testing.T) {
	eachFleet(t, httpcache.Config{}, func(t *testing.T, f *fleet) {
		f.origin.serve(content(1, 100*chunkData), cacheable, `Etag: "1"`)
		f.get(0, byteRange(0, 2))
		f.cost()
		f.origin.delay(time.Hour)
		var waits []func() timed
		for i := range 30 {
			waits = append(waits, f.start(i, byteRange(50_000, 70_000)))
		}
		for _, wait := range waits {
			if r := wait(); r.status < http.StatusBadGateway || r.took > 2*time.Minute {
				t.Errorf("got %d after %v", r.status, r.took)
			}
		}
		f.wantCost(9, anyBytes)
	})
}
