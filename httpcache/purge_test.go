package httpcache_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/httpcache"
)

const tagged = "Surrogate-Key: news sport"

// eachPurge runs a test for each way to purge pageURL, on the last member.
func eachPurge(t *testing.T, test func(t *testing.T, s *stage, purge func())) {
	for _, by := range []string{"url", "tag", "prefix"} {
		t.Run(by, func(t *testing.T) {
			onEachStore(t, smallChunks, func(t *testing.T, s *stage) {
				test(t, s, func() {
					synctest.Wait()
					switch c := s.members[3]; by {
					case "url":
						wantEqual(t, "Purge", c.Purge(t.Context(), "HTTP://Example.test:80/page"), nil)
					case "tag":
						wantEqual(t, "PurgeTag", c.PurgeTag(t.Context(), "sport"), nil)
					default:
						wantEqual(t, "Invalidate", c.Invalidate(t.Context(), httpcache.Selection{Prefix: "/pa"}), nil)
					}
				})
			})
		})
	}
}

func TestPurgeCoversEveryVariantOnEveryMember(t *testing.T) {
	eachPurge(t, func(t *testing.T, s *stage, purge func()) {
		for _, edition := range []string{"old", "new"} {
			for member, language := range []string{"en", "de", "fr"} {
				v := s.get(member, "Accept-Language: "+language)
				visit := s.arrival()
				wantEqual(t, "If-None-Match", visit.Header.Get("If-None-Match"), "")
				visit.answer(edition+language, cacheable, tagged, "Vary: Accept-Language", `Etag: "same"`)
				wantBody(t, v.wait(), edition+language)
				wantBody(t, s.get(member+1, "Accept-Language: "+language).wait(), edition+language)
			}
			purge()
		}
	})
}

func TestPurgeHoldsAgainstAFetchUnderWay(t *testing.T) {
	old := content(1, 5000)
	before := map[string]func(s *stage){
		"cold":        func(*stage) {},
		"pass marker": func(s *stage) { s.prime("private", "Cache-Control: private") },
		"stale":       func(s *stage) { s.prime("stale", brief, tagged); time.Sleep(time.Second) },
		"other variant": func(s *stage) {
			v := s.get(0, "Accept: other")
			s.arrival().answer("other", cacheable, tagged, "Vary: Accept")
			v.wait()
		},
	}
	for name, prepare := range before {
		for _, sent := range []int{-1, 10, 4000} { // bytes of the body before the purge; -1 is no header yet
			t.Run(fmt.Sprint(name, " ", sent), func(t *testing.T) {
				eachPurge(t, func(t *testing.T, s *stage, purge func()) {
					prepare(s)
					early := s.get(0)
					v := s.arrival()
					if sent < 0 {
						purge()
					}
					v.begin(http.StatusOK, cacheable, tagged, "Vary: Accept")
					if sent > 0 {
						wantEqual(t, "send", v.send(old[:sent]), nil)
						purge()
					}
					late := s.get(0)
					synctest.Wait()
					v.finish(old[max(sent, 0):])
					wantBody(t, early.wait(), old)
					s.arrival().answer("new", cacheable, tagged, "Vary: Accept")
					wantBody(t, late.wait(), "new")

					// Of two fetches beside a pass marker, the second may go unstored.
					last := s.get(1)
					for _, v := range s.allArrivals() {
						v.answer("new")
					}
					wantBody(t, last.wait(), "new")
				})
			})
		}
	}
}

func TestValidationUnderWayDoesNotBringBackAPurgedResponse(t *testing.T) {
	for _, cc := range []string{brief, "Cache-Control: no-cache", brief + ", stale-while-revalidate=9000"} {
		t.Run(cc, func(t *testing.T) {
			eachPurge(t, func(_ *testing.T, s *stage, purge func()) {
				s.prime("old", cc, tagged, `Etag: "same"`)
				time.Sleep(time.Second)
				early := s.get(0)
				v := s.arrival()
				purge()
				v.begin(http.StatusNotModified, cacheable)
				early.wait()
				synctest.Wait()
				s.prime("new", cacheable)
			})
		})
	}
}

func TestPurgedResponseDoesNotStandInForAFailingOrigin(t *testing.T) {
	eachPurge(t, func(t *testing.T, s *stage, purge func()) {
		s.prime("old", brief+", stale-if-error=9000", tagged)
		time.Sleep(time.Second)
		viewer := s.get(0)
		v := s.arrival()
		purge()
		v.begin(http.StatusServiceUnavailable).finish("down")
		wantBody(t, viewer.wait(), "down")
	})
}

func TestEvictionOfAMarkerOrAnIndexUndoesNoPurge(t *testing.T) {
	eachPurge(t, func(t *testing.T, s *stage, purge func()) {
		if s.memory == nil {
			t.Skip("an array cannot be told what to evict")
		}
		s.prime("old", cacheable, tagged, "Vary: Accept")
		purge()
		evict(t, s.memory, func(key string) bool { return key[0] == 0 })
		other := s.get(1, "Accept: other")
		s.arrival().answer("other", cacheable, tagged, "Vary: Accept")
		other.wait()
		s.prime("new", cacheable)
	})
}

func TestPurgesOfOtherTagsDoNotStarveAResponse(t *testing.T) {
	onStage(t, httpcache.Config{}, func(t *testing.T, s *stage) {
		for range 2 {
			viewer := s.get(0)
			v := s.arrival()
			wantEqual(t, "PurgeTag", s.members[1].PurgeTag(t.Context(), "weather"), nil)
			v.answer("body", cacheable, "Cache-Tag: news,sport")
			viewer.wait()
		}
		wantEqual(t, "PurgeTag", s.members[1].PurgeTag(t.Context(), "weather"), nil)
		wantEqual(t, "hit", s.get(2).wait().hit(), true)
	})
}

func TestUnsafeMethodInvalidatesItsTargetAndLocations(t *testing.T) {
	eachForm(t, func(t *testing.T, f form) {
		page := numbered(cacheable)
		g := newRig(t, f, httpcache.Config{}, func(w http.ResponseWriter, r *http.Request) {
			if r.Method == http.MethodGet {
				page(w, r)
				return
			}
			setFields(w.Header(), "Location: /location", "Content-Location: "+r.Header.Get("Name"))
			if r.Header.Get("Fail") != "" {
				w.WriteHeader(http.StatusForbidden)
			}
		})
		stored := func() (paths string) {
			for _, path := range []string{"/target", "/location", "/named"} {
				if g.get(path).hit() {
					paths += path
				}
			}
			return paths
		}
		stored()
		g.do(http.MethodPost, "/target", "Name: named", "Fail: yes")
		g.do(http.MethodOptions, "/target")
		wantEqual(t, "after an error and a safe method", stored(), "/target/location/named")
		r := g.do("REPAINT", "/target", "Name: named")
		wantEqual(t, "Cache-Status", r.cacheStatus(), "coopcache; fwd=method; fwd-status=200; detail=origin")
		wantEqual(t, "after an unknown method", stored(), "")
		g.do(http.MethodPut, "/target", "Host: other.test", "Name: "+g.url+"/named")
		wantEqual(t, "after a PUT to another host", stored(), "/target/location/named")
	})
}

func TestPurgeRefusesWhatNoResponseCanHave(t *testing.T) {
	c := newCache(t, httpcache.Config{Cache: newMemory(t, 1<<20, nil)})
	for _, url := range []string{"", "/page", "example.test/page", "ftp://example.test/", "http://a b/"} {
		wantEqual(t, url, errors.Is(c.Purge(t.Context(), url), httpcache.ErrInvalid), true)
	}
	for _, tag := range []string{"", "a b", "a,b", strings.Repeat("x", 1025)} {
		wantEqual(t, tag, errors.Is(c.PurgeTag(t.Context(), tag), httpcache.ErrInvalid), true)
	}
}

// An owner that evicts a tag's marker mints another, while other members still have hot copies of the first.
func TestMarkerMintedTwiceCostsOneLoad(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, nodes := &stage{t: t}, newArray(t, "a", "b", "c", "d")
		for _, node := range nodes {
			s.members = append(s.members, newCache(t, httpcache.Config{Cache: node}))
		}
		s.prime("page", cacheable, "Surrogate-Key: news")
		for member := range nodes {
			wantBody(t, s.get(member).wait(), "page")
		}

		// A Refresh replaces the marker as an eviction and a mint would: it tells no one.
		const marker = "\x00tnews"
		old, err := nodes[0].Get(t.Context(), marker)
		wantEqual(t, "Get", err, nil)
		_, err = nodes[0].Refresh(t.Context(), marker, old.Version, func(ctx context.Context, _ string) (coopcache.Object, error) {
			return nodes[0].Get(ctx, "\x00e") // the epoch is a token too
		})
		wantEqual(t, "Refresh", err, nil)
		wantEqual(t, "Purge", s.members[0].Purge(t.Context(), pageURL), nil)

		s.prime("again", cacheable, "Surrogate-Key: news")
		for member := range nodes {
			v := s.get(member)
			if visits := s.allArrivals(); len(visits) > 0 {
				t.Errorf("member %d took the response for purged", member)
				visits[0].answer("again", cacheable, "Surrogate-Key: news")
			}
			wantBody(t, v.wait(), "again")
		}
	})
}

// A slowMarkers store runs a function before it deletes a tag's marker.
type slowMarkers struct {
	coopcache.Cache
	meanwhile func()
}

func (s slowMarkers) Delete(ctx context.Context, key string) error {
	if strings.HasPrefix(key, "\x00t") {
		s.meanwhile()
	}
	return s.Cache.Delete(ctx, key)
}

func TestValidationThatBeginsWithinATagPurgeBringsNothingBack(t *testing.T) {
	onStage(t, smallChunks, func(t *testing.T, s *stage) {
		s.prime("old", brief, tagged, `Etag: "same"`)
		time.Sleep(time.Second)
		var early *viewer
		var v *visit
		purger := newCache(t, httpcache.Config{Cache: slowMarkers{s.memory, func() { early, v = s.get(0), s.arrival() }}})
		wantEqual(t, "PurgeTag", purger.PurgeTag(t.Context(), "sport"), nil)
		v.begin(http.StatusNotModified, cacheable)
		early.wait()
		synctest.Wait()
		s.prime("new", cacheable)
	})
}
