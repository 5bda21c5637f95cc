package httpcache

import "time"

// keepStale is how long a response that cannot be validated outlasts its
// lifetime in the store, for requests with max-stale or stale-if-error.
const keepStale = time.Hour

// age is the current_age of RFC 9111 §4.2.3. A clock that is behind the one
// that stored the response adds nothing.
func (rec *record) age(now time.Time) time.Duration {
	return min(rec.initialAge+min(max(now.Sub(rec.received), 0), maxDelta), maxDelta)
}

// A use is what a request may do with a stored response.
type use int

const (
	useValidate use = iota // ask the origin first
	useFresh
	useStale           // the request allows it
	useWhileRefreshing // stale-while-revalidate allows it
)

// use follows RFC 9111 §4.2 and §5.2, and RFC 5861 §3.
func (rec *record) use(d *requestDirectives, age time.Duration) use {
	left := rec.lifetime - age
	switch {
	case rec.flags.has(flagNoCache) || d.demandsValidation():
	case d.maxAge.set && age > d.maxAge.value:
	case d.minFresh.set && left < d.minFresh.value:
	case left > 0:
		return useFresh
	case rec.flags.has(flagNeverStale):
	case d.maxStale.set && -left > d.maxStale.value:
	case -left < rec.staleWhileRevalidate && (d.maxStale.set || !d.maxAge.set):
		return useWhileRefreshing
	case d.maxStale.set:
		return useStale
	}
	return useValidate
}

// coversError reports whether the response may stand in for a failing origin (RFC 5861 §4).
func (rec *record) coversError(d *requestDirectives, now time.Time) bool {
	over := rec.age(now) - rec.lifetime
	window := rec.staleIfError
	if d.staleIfError.set {
		window = d.staleIfError.value
	}
	forbidden := rec.flags.has(flagNoCache) || over >= 0 && rec.flags.has(flagNeverStale)
	return !forbidden && window > 0 && over < window
}

// neverFresh reports whether each request must validate the response for itself.
func (rec *record) neverFresh() bool {
	return rec.flags.has(flagNoCache) || rec.lifetime+rec.staleWhileRevalidate <= rec.initialAge
}

func (rec *record) validatable() bool {
	return len(rec.etag) > 0 || rec.flags.has(flagLastModified)
}

// expires returns when the store may drop the record and its chunks. One that
// can be validated is of use for ever.
func (rec *record) expires() time.Time {
	switch {
	case rec.kind == kindPass:
		return rec.received.Add(passLifetime)
	case rec.kind == kindIndex || rec.validatable():
		return time.Time{}
	}
	return rec.received.Add(max(rec.lifetime-rec.initialAge, 0) + max(rec.staleWhileRevalidate, rec.staleIfError, keepStale))
}
