package balance

import (
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"
)

// Slots is the number of virtual caches.
const Slots = 1000

// Slot returns the slot of a request's host, path and query. It is the same in the
// client that sends the request and in the cache that receives it, provided that
// an international host is written in Punycode.
func Slot(req *http.Request) int {
	return int(xxh3.HashStringSeed(req.URL.RequestURI(), xxh3.HashString(strings.ToLower(hostOf(req)))) % Slots)
}

func hostOf(req *http.Request) string {
	if req.Host != "" {
		return req.Host
	}
	return req.URL.Host
}

// A Flag says how near a cache is to its capacity.
type Flag string

// The flags, by utilisation.
const (
	Low    Flag = "low"    // under 60%
	Middle Flag = "middle" // from 60%
	High   Flag = "high"   // from 90%
)

const (
	middleMark = 0.6
	highMark   = 0.9
)

func flagOf(utilisation float64) Flag {
	switch {
	case utilisation >= highMark:
		return High
	case utilisation >= middleMark:
		return Middle
	}
	return Low
}

// Within these rates, in requests a second, no sum or quotient in a plan overflows.
const (
	minCapacity = 1e-6
	maxRate     = 1e15
)

// A Report is what a [Meter] saw in its last interval.
type Report struct {
	Flag     Flag     `json:"flag"`
	Capacity float64  `json:"capacity"` // requests a second
	Load     float64  `json:"load"`     // requests a second
	Hot      []int    `json:"hot"`      // slots, hottest first
	Counts   []uint64 `json:"counts"`   // requests for each of the Slots
}

func (r *Report) check() error {
	switch {
	case r.Flag != Low && r.Flag != Middle && r.Flag != High:
		return fmt.Errorf("flag %.20q; want low, middle or high", r.Flag)
	case r.Capacity < minCapacity || r.Capacity > maxRate || r.Load < 0 || r.Load > maxRate:
		return fmt.Errorf("load %v of capacity %v; want 0 and %v up to %v", r.Load, r.Capacity, minCapacity, maxRate)
	case len(r.Counts) != Slots:
		return fmt.Errorf("%d counts; want %d", len(r.Counts), Slots)
	case len(r.Hot) > Slots || slices.ContainsFunc(r.Hot, func(slot int) bool { return slot < 0 || slot >= Slots }):
		return fmt.Errorf("hot slots out of range; want 0 to %d", Slots-1)
	}
	return nil
}

// addRates adds the requests a second of each slot to rates.
func (r *Report) addRates(rates *[Slots]float64) {
	total := 0.0
	for _, n := range r.Counts {
		total += float64(n)
	}
	for slot, n := range r.Counts {
		if n > 0 {
			rates[slot] += r.Load * float64(n) / total
		}
	}
}
