package campaign

import (
	"context"
	"net/http"
	"slices"
	"time"

	"github.com/coopcache/coopcache/internal/campaign/sched"
	"github.com/coopcache/coopcache/internal/loop"
)

// A sickness is a way in which the origin fails some of its requests.
type sickness string

const (
	answersErrors sickness = "origin errors"
	hangs         sickness = "origin hangs"
	fallsSilent   sickness = "origin silences"
	cutsBodies    sickness = "origin cuts"
	changesFiles  sickness = "origin changes in mid-body"
	ignoresRanges sickness = "origin ignored ranges"
)

// A trouble is the time for which the origin failed one request. Its end is zero while it lasts.
type trouble struct{ began, ended time.Duration }

func (w *world) originFaults() (faults []fault) {
	for _, a := range []sickness{answersErrors, hangs, fallsSilent, cutsBodies, changesFiles, ignoresRanges} {
		faults = append(faults, fault{string(a), func(hold func()) {
			w.origin.ailing = a
			hold()
			w.origin.ailing = ""
		}})
	}
	return faults
}

// drawSickness returns what ails one request, if anything does.
func (o *origin) drawSickness() sickness {
	return oneOf(o.w.rng, o.ailing, o.ailing, "")
}

// trouble notes that the origin fails a request for r, until the returned function is called.
func (o *origin) trouble(r *resource, a sickness) (end func()) {
	o.w.notef("%s: %s", a, r.path)
	t := &trouble{began: sched.Elapsed()}
	r.troubles = append(r.troubles, t)
	return func() { t.ended = sched.Elapsed() }
}

// troubled reports whether the origin has failed a request for r since a moment.
// A request also learns of a failure for as long as word of that may take.
func (r *resource) troubled(since moment) bool {
	return slices.ContainsFunc(r.troubles, func(t *trouble) bool { return t.ended == 0 || t.ended >= since.at-vouchTime })
}

// stall waits for a while, or now and then until the cache hangs up. It reports whether the request is still wanted.
func (o *origin) stall(ctx context.Context) bool {
	return loop.Sleep(ctx, trueClock, oneOf(o.w.rng, time.Second, 4*time.Second, 4*time.Second, 9*time.Second, 9*time.Second, 12*time.Second, longestStall)) == nil
}

const longestStall = 65 * time.Second

func (o *origin) failsBeforeHeader(w http.ResponseWriter, req *http.Request, r *resource, a sickness) bool {
	switch a {
	case answersErrors:
		o.trouble(r, a)()
		w.WriteHeader(oneOf(o.w.rng, http.StatusTooManyRequests, http.StatusInternalServerError, http.StatusBadGateway, http.StatusServiceUnavailable))
		return true
	case hangs:
		defer o.trouble(r, a)()
		return !o.stall(req.Context())
	}
	return false
}

func (o *origin) failInBody(req *http.Request, r *resource, a sickness) {
	switch a {
	case changesFiles:
		o.change(r)
	case cutsBodies:
		o.trouble(r, a)()
		panic(http.ErrAbortHandler)
	case fallsSilent:
		defer o.trouble(r, a)()
		if !o.stall(req.Context()) {
			panic(http.ErrAbortHandler)
		}
	}
}
