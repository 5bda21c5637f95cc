package httpcache_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache/httpcache"
)

const (
	cacheable = "Cache-Control: max-age=600"
	brief     = "Cache-Control: max-age=1"
)

func contentLength(body string) string { return fmt.Sprint("Content-Length: ", len(body)) }

func TestCrowdOverFourMembersReachesTheOriginOnce(t *testing.T) {
	size := 300
	if testing.Short() {
		size = 20
	}
	for _, n := range []int{10, 20 * chunkData} {
		body := content(1, n)
		for _, field := range []string{contentLength(body), "Vary: Accept-Encoding", "Surrogate-Key: a b"} {
			t.Run(fmt.Sprint(n, " ", field), func(t *testing.T) {
				onEachStore(t, smallChunks, func(t *testing.T, s *stage) {
					viewers := s.crowd(size)
					v := s.arrival().begin(http.StatusOK, cacheable, field)
					wantEqual(t, "send", v.send(body[:n/2]), nil)
					time.Sleep(time.Second)
					v.finish(body[n/2:])
					for _, viewer := range viewers {
						wantBody(t, viewer.wait(), body)
					}
					s.arrivals(0)
				})
			})
		}
	}
}

func TestClientsGetBytesAsTheyArrive(t *testing.T) {
	onEachStore(t, smallChunks, func(t *testing.T, s *stage) {
		body := content(1, 3*chunkData)
		leader := s.get(0)
		v := s.arrival().begin(http.StatusOK, cacheable, contentLength(body))
		wantEqual(t, "send", v.send(body[:5]), nil)
		wantEqual(t, "the leader has", leader.sofar(), body[:5])

		local, remote := s.get(0), s.get(1)
		wantEqual(t, "a later client has", local.sofar(), body[:5])
		wantEqual(t, "send", v.send(body[5:chunkData+1]), nil)
		wantEqual(t, "bytes at another member", len(remote.sofar()), chunkData)

		v.finish(body[chunkData+1:])
		for _, viewer := range []*viewer{leader, local, remote} {
			wantBody(t, viewer.wait(), body)
		}
		wantEqual(t, "Cache-Status", local.res.cacheStatus(), "coopcache; fwd=miss; collapsed; ttl=600; detail=origin")
	})
}

func TestSlowSmallBodyIsSharedAndEndsAsOneObject(t *testing.T) {
	onStage(t, smallChunks, func(t *testing.T, s *stage) {
		leader := s.get(0)
		v := s.arrival().begin(http.StatusOK, cacheable)
		follower := s.get(0)
		wantEqual(t, "send", v.send("first"), nil)
		wantEqual(t, "the leader has", leader.sofar(), "first")
		time.Sleep(time.Second)
		wantEqual(t, "the follower has", follower.sofar(), "first")
		v.finish(" second")
		wantBody(t, follower.wait(), "first second")
		evict(t, s.memory, isChunk)
		wantBody(t, s.get(1).wait(), "first second")
	})
}

func TestIdleOrDepartedLeaderHoldsNoOneUp(t *testing.T) {
	body := content(1, 200*chunkData)
	for _, member := range []int{0, 1} {
		for _, departs := range []bool{false, true} {
			t.Run(fmt.Sprint(member, departs), func(t *testing.T) {
				onEachStore(t, smallChunks, func(t *testing.T, s *stage) {
					v, idle := s.idle(0, cacheable, contentLength(body))
					defer idle.Close()
					v.finish(body)
					if departs {
						idle.Close()
					}
					start := time.Now()
					wantBody(t, s.get(member).wait(), body)
					if waited := time.Since(start); waited > time.Second {
						t.Errorf("the other client took %v", waited)
					}
					if !departs {
						got, err := io.ReadAll(idle)
						wantBody(t, result{body: string(got), err: err}, body)
					}
					s.arrivals(0)
				})
			})
		}
	}
}

func TestLoneSlowClientPacesTheOriginAndNeedsNoStore(t *testing.T) {
	onStage(t, smallChunks, func(t *testing.T, s *stage) {
		body := content(1, 100*chunkData)
		v, idle := s.idle(0, cacheable, contentLength(body))
		defer idle.Close()
		v.finish(body)
		time.Sleep(time.Hour)
		wantEqual(t, "chunks read ahead", evict(t, s.memory, isChunk), 8)
		got, err := io.ReadAll(idle)
		wantBody(t, result{body: string(got), err: err}, body)
	})
}

func TestEndlessBodyIsDroppedWhenItsClientsHaveLeft(t *testing.T) {
	for name, pause := range map[string]time.Duration{"fast": 0, "trickling": time.Second, "stalled": time.Hour} {
		t.Run(name, func(t *testing.T) {
			onStage(t, httpcache.Config{}, func(t *testing.T, s *stage) {
				v, idle := s.idle(0, cacheable)
				idle.Close()
				sent, piece := 0, strings.Repeat("x", 32<<10)
				for ; v.send(piece) == nil; time.Sleep(pause) {
					if sent += len(piece); sent > 17<<20 {
						t.Fatal("the cache goes on reading for no one")
					}
				}
				synctest.Wait()
				s.prime("next", cacheable)
			})
		})
	}
}

func TestStalledFillTakesNoNewClients(t *testing.T) {
	onStage(t, smallChunks, func(_ *testing.T, s *stage) {
		_, idle := s.idle(0, cacheable)
		defer idle.Close()
		time.Sleep(time.Minute)
		s.prime("next", cacheable)
	})
}

func TestLeaderThatLeavesBeforeTheHeaderPassesItsTurnOn(t *testing.T) {
	onEachStore(t, httpcache.Config{}, func(t *testing.T, s *stage) {
		leader := s.get(0)
		first := s.arrival()
		waiters := s.crowd(10)
		s.arrivals(0)
		leader.leave()
		s.arrival().answer("second", cacheable)
		wantEqual(t, "the leader's error", leader.wait().err, context.Canceled)
		wantEqual(t, "the first request", first.Context().Err(), context.Canceled)
		for _, w := range waiters {
			wantBody(t, w.wait(), "second")
		}
	})
}

func TestWaitForAHungFetchIsBounded(t *testing.T) {
	onStage(t, httpcache.Config{CollapseTimeout: time.Second}, func(t *testing.T, s *stage) {
		s.get(0)
		s.arrival()
		waiter := s.get(1)
		time.Sleep(time.Second)
		s.arrival().answer("own", cacheable)
		wantBody(t, waiter.wait(), "own")
		wantEqual(t, "timeouts", s.members[1].Stats().CollapseTimeouts, 1)
	})
}

func TestOneUsersResponseNeverReachesAnother(t *testing.T) {
	for name, c := range map[string]struct{ request, response []string }{
		"private":         {nil, []string{"Cache-Control: max-age=600, private"}},
		"private field":   {nil, []string{`Cache-Control: max-age=600, private="X-Name"`}},
		"no-store":        {nil, []string{"Cache-Control: max-age=600, no-store"}},
		"Set-Cookie":      {nil, []string{"Cache-Control: public, max-age=600", "Set-Cookie: id=1"}},
		"Authorization":   {[]string{"Authorization: Bearer x"}, []string{cacheable}},
		"Vary star":       {nil, []string{cacheable, "Vary: Accept", "Vary: *"}},
		"no-cache":        {nil, []string{"Cache-Control: no-cache", `Etag: "x"`}},
		"only an ETag":    {nil, []string{`Etag: "x"`}},
		"no caching said": {nil, nil},
	} {
		t.Run(name, func(t *testing.T) {
			onEachStore(t, httpcache.Config{}, func(t *testing.T, s *stage) {
				var viewers []*viewer
				start := func(n int) {
					for range n {
						viewers = append(viewers, s.get(len(viewers), append(c.request, fmt.Sprint("User: ", len(viewers)))...))
					}
				}
				answer := func(n int) {
					t.Helper()
					for _, v := range s.arrivals(n) {
						v.answer(v.Header.Get("User"), c.response...)
					}
				}
				start(8)
				answer(1)
				answer(7) // all at once, not in turn
				s.arrivals(0)
				start(8)
				answer(8) // and from now on no one waits at all
				for user, v := range viewers {
					wantBody(t, v.wait(), fmt.Sprint(user))
				}
			})
		})
	}
}

func TestURLThatBecomesCacheableIsStoredAtOnce(t *testing.T) {
	onEachStore(t, httpcache.Config{}, func(t *testing.T, s *stage) {
		s.prime("private", "Cache-Control: private")
		s.prime("public", cacheable)
		wantBody(t, s.get(1).wait(), "public")
	})
}

func TestLeadersOwn304SendsOneWaiterToTheOrigin(t *testing.T) {
	onEachStore(t, httpcache.Config{}, func(t *testing.T, s *stage) {
		leader := s.get(0, `If-None-Match: "1"`)
		first := s.arrival()
		waiters := s.crowd(20)
		s.arrivals(0)
		first.begin(http.StatusNotModified, cacheable, `Etag: "1"`).finish("")
		s.arrival().answer("whole", cacheable)
		wantEqual(t, "the leader's status", leader.wait().status, http.StatusNotModified)
		for _, w := range waiters {
			wantBody(t, w.wait(), "whole")
		}
	})
}

func TestCrowdSharesOneValidation(t *testing.T) {
	onEachStore(t, httpcache.Config{}, func(t *testing.T, s *stage) {
		s.prime("body", brief, `Etag: "1"`)
		time.Sleep(time.Second)
		viewers := s.crowd(50)
		s.arrival().begin(http.StatusNotModified, cacheable)
		for _, v := range viewers {
			wantBody(t, v.wait(), "body")
		}
	})
}

func TestCrowdSharesOneRepair(t *testing.T) {
	onStage(t, smallChunks, func(t *testing.T, s *stage) {
		body := content(1, 5*chunkData)
		s.prime(body, cacheable, `Etag: "1"`)
		evict(t, s.memory, chunkNumber(1))
		viewers := s.crowd(50)
		v := s.arrival()
		wantEqual(t, "If-Range", v.Header.Get("If-Range"), `"1"`)
		v.begin(http.StatusPartialContent, `Etag: "1"`, fmt.Sprintf("Content-Range: bytes %d-%d/%d", chunkData, 2*chunkData-1, len(body))).
			finish(body[chunkData : 2*chunkData])
		for _, v := range viewers {
			wantBody(t, v.wait(), body)
		}
	})
}

func TestOriginThatFailsMidBodyFailsEveryReader(t *testing.T) {
	onStage(t, smallChunks, func(t *testing.T, s *stage) {
		viewers := []*viewer{s.get(0), s.get(0), s.get(0)}
		v := s.arrival().begin(http.StatusOK, cacheable)
		wantEqual(t, "send", v.send(content(1, 5000)), nil)
		synctest.Wait()
		broken := errors.New("broken")
		v.body.CloseWithError(broken)
		for _, viewer := range viewers {
			wantEqual(t, "error", viewer.wait().err, broken)
		}
		s.prime("next", cacheable)
	})
}

func TestReaderGoesOnWhenTheFillingMemberCloses(t *testing.T) {
	onEachStore(t, smallChunks, func(t *testing.T, s *stage) {
		body := content(1, 9000)
		leader := s.get(0)
		v := s.arrival().begin(http.StatusOK, cacheable, contentLength(body))
		other := s.get(1)
		wantEqual(t, "send", v.send(body[:5000]), nil)
		synctest.Wait()
		s.members[0].Close()
		s.arrival().answer(body, cacheable, contentLength(body))
		wantBody(t, other.wait(), body)
		wantEqual(t, "the leader failed", leader.wait().err != nil, true)
	})
}
