package httpcache

import (
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	// A response with only Last-Modified stays fresh for a tenth of the time
	// since then (RFC 9111 §4.2.2), up to a day.
	heuristicDivisor = 10
	maxHeuristic     = 24 * time.Hour

	// Last-Modified is a strong validator once Date is so far past it that two
	// clocks cannot explain the gap (RFC 9110 §8.8.2.2).
	strongDateGap = time.Minute
)

// hopFields describe one connection or one proxy, and are never stored (RFC 9111 §3.1).
var hopFields = []string{
	"Connection", "Keep-Alive", "Proxy-Connection", "Te", "Transfer-Encoding", "Upgrade",
	"Proxy-Authenticate", "Proxy-Authentication-Info", "Proxy-Authorization",
}

// A head is a response without its body, and when it was asked for and came.
type head struct {
	status         int
	header         http.Header
	sent, received time.Time
}

// endToEnd returns a copy of h's fields without those of the hop, and with a Date.
func (h head) endToEnd() http.Header {
	fields := h.header.Clone()
	for name := range members(h.header["Connection"]) {
		fields.Del(name)
	}
	for _, name := range hopFields {
		delete(fields, name)
	}
	delete(fields, "Content-Length")
	if len(fields["Date"]) == 0 {
		fields.Set("Date", h.received.UTC().Format(http.TimeFormat))
	}
	return fields
}

// cdnFields is the default target list of a handler.
var cdnFields = []string{"Cdn-Cache-Control"}

// directives returns what a response to q asks of this cache.
func (c *Cache) directives(q *request, h head) responseDirectives {
	targets := c.cfg.TargetedFields
	if targets == nil && q.next.handler != nil {
		targets = cdnFields
	}
	return parseResponseDirectives(h.header, targets)
}

// shareable reports whether a response to q may reach other clients (RFC 9111 §3).
func (c *Cache) shareable(q *request, h head) bool {
	d := c.directives(q, h)
	return c.shareableUnder(q.r, h, &d)
}

func (c *Cache) shareableUnder(r *http.Request, h head, d *responseDirectives) bool {
	switch {
	case d.private:
	case d.mustUnderstand && http.StatusText(h.status) == "":
	case d.noStore && !d.mustUnderstand:
	case len(r.Header["Authorization"]) > 0 && !d.public && !d.mustRevalidate && !d.sMaxAge.set:
	case len(h.header["Set-Cookie"]) > 0 && !c.cfg.StoreSetCookie && !slices.Contains(d.withheld, "Set-Cookie"):
	default:
		return true
	}
	return false
}

// storableStatus is false for the statuses that answer a request's own
// conditions or range, and for those that RFC 6585 keeps out of caches.
func storableStatus(status int) bool {
	switch status {
	case 206, 304, 407, 412, 416, 428, 429, 431, 511:
		return false
	}
	return status >= 200 && status <= 999
}

// heuristicStatus lists the statuses of RFC 9110 §15.1.
func heuristicStatus(status int) bool {
	switch status {
	case 200, 203, 204, 300, 301, 308, 404, 405, 410, 414, 501:
		return true
	}
	return false
}

// endless reports whether a response is a live feed, which a later client must not get from its start.
func endless(h http.Header) bool {
	media := strings.ToLower(h.Get("Content-Type"))
	return strings.HasPrefix(media, "text/event-stream") || strings.HasPrefix(media, "multipart/x-mixed-replace")
}

// A candidate is a response that may be stored, before it has an ID or a body.
type candidate struct {
	record
	own  fieldBlock // the fields for its leader, with those that are not stored
	vary []string
	tags []string
}

// admit describes a response to q, and reports whether it may be stored and could be of use.
func (c *Cache) admit(q *request, h head) (candidate, bool) {
	r, d := q.r, c.directives(q, h)
	fields := h.endToEnd()
	cand := candidate{record: describe(h, &d), own: encodeFields(fields), tags: parseTags(h.header)}
	if !d.staleIfError.set {
		cand.staleIfError = min(c.cfg.StaleIfError, maxDelta)
	}
	var selectable bool
	cand.vary, selectable = parseVary(h.header)
	if !storableStatus(h.status) || !c.shareableUnder(r, h, &d) || !selectable || endless(h.header) ||
		int64(len(cand.own)) > c.cfg.MaxHeaderBytes || !tagsFit(cand.tags) {
		return cand, false
	}

	lifetime, allowed := freshnessLifetime(h, &d)
	if c.cfg.Lifetime != nil {
		lifetime = min(c.cfg.Lifetime(r, h.status, h.header, lifetime), maxDelta)
		allowed = lifetime > 0 || allowed && lifetime == 0
	}
	cand.lifetime = max(lifetime, 0)

	delete(fields, "Age")
	for _, name := range d.withheld {
		delete(fields, name)
	}
	cand.fields = encodeFields(fields)
	useful := cand.validatable() || !d.noCache && (lifetime > 0 || d.staleWhileRevalidate.value > 0 || d.staleIfError.value > 0)
	return cand, allowed && useful
}

// describe parses once all that a hit needs to know of a response's header.
func describe(h head, d *responseDirectives) record {
	rec := record{
		kind:                 kindResponse,
		status:               h.status,
		received:             h.received,
		initialAge:           initialAge(h),
		staleWhileRevalidate: d.staleWhileRevalidate.value,
		staleIfError:         d.staleIfError.value,
		etag:                 []byte(h.header.Get("Etag")),
		modified:             h.date().Unix(),
	}
	rec.flags.set(flagNoCache, d.noCache)
	rec.flags.set(flagNeverStale, d.noCache || d.mustRevalidate || d.proxyRevalidate || d.sMaxAge.set)
	modified, dated := parseDate(h.header["Last-Modified"], h.received)
	if dated {
		rec.modified = modified.Unix()
	}
	rec.flags.set(flagLastModified, dated)
	strong := strongTag(string(rec.etag)) || len(rec.etag) == 0 && dated && h.strongDate(modified)
	rec.flags.set(flagRepairable, strong && h.status == http.StatusOK && len(h.header["Trailer"]) == 0)
	return rec
}

// date returns the response's Date, or failing that when it came.
func (h head) date() time.Time {
	if date, ok := parseDate(h.header["Date"], h.received); ok {
		return date
	}
	return h.received.Truncate(time.Second)
}

func (h head) strongDate(modified time.Time) bool { return h.date().Sub(modified) >= strongDateGap }

// initialAge is the corrected_initial_age of RFC 9111 §4.2.3.
func initialAge(h head) time.Duration {
	var age time.Duration
	for first := range members(h.header["Age"]) {
		// RFC 9111 §5.1 would ignore "7200.5" or "7200;a=b", and so take an old
		// response for new. Its digits can at worst cost a miss.
		age, _ = parseSeconds(first[:len(first)-len(strings.TrimLeft(first, "0123456789"))])
		break
	}
	// Date counts whole seconds, so a fraction of one is no sign of age.
	apparent := h.received.Truncate(time.Second).Sub(h.date())
	return min(max(apparent, age+h.received.Sub(h.sent), 0), maxDelta)
}

// freshnessLifetime follows RFC 9111 §4.2.1. It reports false if the response
// has no explicit lifetime and may not be given one.
func freshnessLifetime(h head, d *responseDirectives) (time.Duration, bool) {
	switch {
	case d.sMaxAge.set:
		return d.sMaxAge.value, true
	case d.maxAge.set:
		return d.maxAge.value, true
	case len(h.header["Expires"]) > 0 && !d.targeted:
		expires, ok := parseDate(h.header["Expires"], h.received)
		if !ok {
			return 0, true
		}
		return min(max(expires.Sub(h.date()), 0), maxDelta), true
	case !d.public && !heuristicStatus(h.status):
		return 0, false
	}
	modified, ok := parseDate(h.header["Last-Modified"], h.received)
	if !ok {
		return 0, true
	}
	return min(max(h.date().Sub(modified), 0)/heuristicDivisor, maxHeuristic), true
}

// parseDate reads a field that is one HTTP-date (RFC 9110 §5.6.7), in any
// letter case (RFC 9111 §4.2). [http.ParseTime] would also take other zones,
// short hours, fractions and extra spaces.
func parseDate(lines []string, now time.Time) (time.Time, bool) {
	if len(lines) != 1 {
		return time.Time{}, false
	}
	const rfc850 = "Monday, 02-Jan-06 15:04:05 GMT"
	s := strings.ToUpper(lines[0])
	for _, layout := range [...]string{http.TimeFormat, rfc850, time.ANSIC, "Mon Jan 02 15:04:05 2006"} {
		t, err := time.Parse(layout, s)
		if err != nil || !strings.EqualFold(afterWeekday(t.Format(layout)), afterWeekday(s)) {
			continue
		}
		if layout == rfc850 {
			// The year is the latest with those two digits that is at most 50 years off.
			latest := now.Year() + 50
			t = t.AddDate(latest-((latest-t.Year())%100+100)%100-t.Year(), 0, 0)
		}
		return t, true
	}
	return time.Time{}, false
}

func afterWeekday(date string) string {
	_, rest, _ := strings.Cut(date, " ")
	return rest
}
