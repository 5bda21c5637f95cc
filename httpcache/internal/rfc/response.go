package rfc

import (
	"net/http"
	"time"

	"github.com/coopcache/coopcache/httpcache/internal/field"
)

// A Head is a response without its body, and when it was asked for and came.
type Head struct {
	Status         int
	Header         http.Header
	Sent, Received time.Time
}

// EndToEnd returns a copy of h's fields without those of the hop, and with a Date.
func (h Head) EndToEnd() http.Header {
	fields := h.Header.Clone()
	for name := range field.Members(h.Header["Connection"]) {
		fields.Del(name)
	}
	for _, name := range field.HopByHop {
		delete(fields, name)
	}
	delete(fields, "Content-Length")
	if len(fields["Date"]) == 0 {
		fields.Set("Date", h.Received.UTC().Format(http.TimeFormat))
	}
	return fields
}

// describe parses once all that a hit needs to know of a response's header.
func describe(h Head, d *responseDirectives) Response {
	rec := Response{
		Status:               h.Status,
		Received:             h.Received,
		InitialAge:           initialAge(h),
		StaleWhileRevalidate: d.staleWhileRevalidate.Value,
		StaleIfError:         d.staleIfError.Value,
		ETag:                 []byte(h.Header.Get("Etag")),
		Modified:             h.date().Unix(),
	}
	rec.Flags.Set(FlagNoCache, d.noCache)
	rec.Flags.Set(FlagNeverStale, d.noCache || d.mustRevalidate || d.proxyRevalidate || d.sMaxAge.Set)
	modified, dated := field.ParseDate(h.Header["Last-Modified"], h.Received)
	if dated {
		rec.Modified = modified.Unix()
	}
	rec.Flags.Set(FlagLastModified, dated)
	strong := strongTag(string(rec.ETag)) || len(rec.ETag) == 0 && dated && h.strongDate(modified)
	rec.Flags.Set(FlagRepairable, strong && h.Status == http.StatusOK && len(h.Header["Trailer"]) == 0)
	return rec
}

// date returns the response's Date, or failing that when it came.
func (h Head) date() time.Time {
	if date, ok := field.ParseDate(h.Header["Date"], h.Received); ok {
		return date
	}
	return h.Received.Truncate(time.Second)
}

func (h Head) strongDate(modified time.Time) bool { return h.date().Sub(modified) >= strongDateGap }

// A Response is all that the rules need to know of a response, parsed once.
type Response struct {
	Status                             int
	Flags                              Flags
	Received                           time.Time
	InitialAge, Lifetime               time.Duration
	StaleWhileRevalidate, StaleIfError time.Duration
	Modified                           int64 // Unix seconds
	ETag                               []byte
	Fields                             field.Block
	Length                             int64 // of the body, if that is known
}

// Flags are what is true of a response.
type Flags byte

// The flags, whose values are stored.
const (
	FlagNoCache      Flags = 1 << iota // every use needs validation
	FlagNeverStale                     // no use once stale without validation
	FlagLastModified                   // modified is Last-Modified, not Date
	FlagRepairable                     // a strong validator allows range requests for its chunks
	FlagsEnd
)

// Has reports whether a flag is on.
func (f Flags) Has(flag Flags) bool { return f&flag != 0 }

// Set turns a flag on or off.
func (f *Flags) Set(flag Flags, on bool) {
	*f &^= flag
	if on {
		*f |= flag
	}
}

// Describe parses a response that is not to be stored, so that a request's conditions and range can be applied to it.
func Describe(h Head) Response {
	resp := describe(h, &responseDirectives{})
	resp.Fields = field.Encode(h.EndToEnd())
	return resp
}
