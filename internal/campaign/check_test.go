package campaign

import (
	"bytes"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coopcache/coopcache/internal/campaign/sched"
)

const (
	vouchTime    = 2 * time.Second // the default, and the bound of docs/consistency.md
	longestCall  = time.Minute
	recoveryTime = 15 * time.Second
	probeCount   = 5
	probeRounds  = 4
)

type purge struct {
	began, ended moment
	soft         bool
}

type response struct {
	*httptest.ResponseRecorder
	aborted  bool
	left     bool // the client did not wait for it
	troubled bool // the origin failed meanwhile
}

func (w *world) checkTime(c *call, took time.Duration) {
	limit := longestCall
	if c.troubled {
		limit += longestStall
	}
	if w.slowest = max(w.slowest, took); took > limit {
		w.failf(hang, "the call of line %d took %v", c.began.line, took)
	}
}

func (w *world) checkRead(c *call, q read, got response) {
	w.counts["reads"]++
	if got.left && got.Body.Len() == 0 {
		return
	}
	if got.troubled && (got.Code >= http.StatusTooManyRequests || got.aborted && got.Header().Get(editionField) == "") {
		w.counts["reads that the origin failed"]++
		return
	}
	if problem := q.judge(got); problem != "" {
		w.failf(wrongResponse, "the read of line %d, of %s, %s", c.began.line, q.resource.path, problem)
		return
	}
	switch {
	case got.aborted && !got.left:
		w.counts["aborted bodies"]++
	case got.Code == http.StatusPartialContent:
		w.counts["ranges"]++
	case q.resource.varies:
		w.counts["variants"]++
	}
	if fetch, err := strconv.Atoi(got.Header().Get(fetchField)); err == nil {
		status := got.Header().Get("Cache-Status")
		stale := strings.Contains(status, "ttl=-") || strings.Contains(status, "ttl=0")
		if stale && strings.Contains(status, "fwd=stale") {
			w.counts["stale responses in place of the origin"]++
		}
		w.checkPurges(c, q.resource, w.origin.fetches[fetch], stale)
	}
}

// judge says what is wrong with a response. It must be exactly the edition that its
// header names. It may be cut short only if the origin failed, or no longer has that edition.
func (q read) judge(got response) (problem string) {
	r, h, language := q.resource, got.Header(), q.header.Get("Accept-Language")
	if got.Code == http.StatusNotModified {
		if asked := q.header.Get("If-None-Match"); asked == "" || asked != h.Get("Etag") {
			return fmt.Sprintf("got a 304 for %s, and had asked about %q", h.Get("Etag"), asked)
		}
		return ""
	}
	edition, err := strconv.Atoi(h.Get(editionField))
	if err != nil || got.Code != http.StatusOK && (got.Code != http.StatusPartialContent || q.to == 0) {
		return fmt.Sprintf("got the status %d and the header %v", got.Code, h)
	}
	want := r.body(edition, language)
	if got.Code == http.StatusPartialContent {
		to := min(q.to, len(want))
		if part := fmt.Sprintf("bytes %d-%d/%d", q.from, to-1, len(want)); h.Get("Content-Range") != part {
			return fmt.Sprintf("got %s, want %s", h.Get("Content-Range"), part)
		}
		want = want[q.from:to]
	}
	switch length := h.Get("Content-Length"); {
	case length != "" && length != strconv.Itoa(len(want)):
		return fmt.Sprintf("was told of %s bytes, want %d", length, len(want))
	case r.validator == "Etag" && h.Get("Etag") != r.etag(edition, language):
		return fmt.Sprintf("got the ETag %s with edition %d in %s", h.Get("Etag"), edition, language)
	case !bytes.HasPrefix(want, got.Body.Bytes()):
		return fmt.Sprintf("got bytes that are not of edition %d in %s", edition, language)
	case got.left || q.method == http.MethodHead:
	case got.aborted && edition == r.edition && !got.troubled:
		return "was aborted, though the origin still has its edition"
	case !got.aborted && got.Body.Len() < len(want):
		return fmt.Sprintf("got %d bytes of %d as if they were all", got.Body.Len(), len(want))
	}
	return ""
}

// checkPurges holds a read to the guarantee. The one exception is the documented one:
// where no owner answers, callers share a load that began up to vouchTime earlier.
// After a soft purge the response may still be served, but only as a stale one.
func (w *world) checkPurges(c *call, r *resource, fetched moment, stale bool) {
	i := slices.IndexFunc(r.purges, func(p purge) bool {
		return fetched.line < p.began.line && p.ended.line < c.began.line && (!p.soft || !stale)
	})
	switch {
	case i < 0:
	case c.ownerless && c.began.at-fetched.at < vouchTime:
		w.counts["old responses within the bound"]++
	default:
		w.failf(purgedReturns, "the read of line %d, of %s, got what was fetched in line %d and purged in lines %d to %d, %v before",
			c.began.line, r.path, fetched.line, r.purges[i].began.line, r.purges[i].ended.line, c.began.at-r.purges[i].ended.at)
	}
}

// checkRecovery wants the array whole again soon after the last fault, with purges
// that succeed and responses that are hits everywhere once they have been fetched.
func (w *world) checkRecovery() {
	for slices.ContainsFunc(w.origin.resources, func(r *resource) bool { return r.troubled(moment{at: sched.Elapsed()}) }) {
		sched.Sleep(time.Second) // a fetch that no client waits for may still be stalled
	}
	w.notef("the faults are over")
	for deadline := sched.Elapsed() + recoveryTime; w.ailment() != ""; sched.Sleep(250 * time.Millisecond) {
		if sched.Elapsed() >= deadline {
			w.failf(noRecovery, "after %v, %s", recoveryTime, w.ailment())
			return
		}
	}
	w.checkHits()
	for _, m := range w.members {
		w.spawnAt(m.proxy, func(c *call) {
			if err := m.proxy.cache.Purge(c.ctx, site+"/"); err != nil {
				w.failf(noRecovery, "a purge at %s returned %v", m.name, err)
			}
		})
	}
	w.requests.Wait()
}

// checkHits reads a few lasting responses at every member, until a round has no miss.
// One round of fetching may not do: where a fault has left a tag two markers, the
// responses that hold the loser's token miss once more.
func (w *world) checkHits() {
	probes := slices.DeleteFunc(slices.Clone(w.origin.resources), func(r *resource) bool { return r.cacheControl != lasting || r.size > 4*chunkBytes })
	probes = probes[:min(len(probes), probeCount)]
	for round := 1; ; round++ {
		before := len(w.origin.fetches)
		for _, r := range probes {
			for _, m := range w.members {
				w.spawnAt(m.proxy, func(c *call) { w.read(c, plainRead(r)) })
				w.requests.Wait()
				w.counts["reads after recovery"]++
			}
		}
		switch fetches := len(w.origin.fetches) - before; {
		case fetches == 0:
			w.counts[fmt.Sprint("recoveries in round ", round)]++
			return
		case round == probeRounds:
			w.failf(noRecovery, "round %d of the same reads still made %d fetches", round, fetches)
			return
		}
	}
}

// ailment says why the array is not whole, if it is not.
func (w *world) ailment() string {
	for _, m := range w.members {
		switch s, err := m.proxy.node.Stats(), m.proxy.node.Ready(); {
		case err != nil:
			return fmt.Sprintf("%s is not ready: %v", m.name, err)
		case s.CutOff != 0 || s.MembersUp != s.Members || s.RestorePending != 0:
			return fmt.Sprintf("%s has %+v", m.name, s)
		case !m.proxy.backup.Available():
			return m.name + " knows of no live station"
		}
	}
	return ""
}
