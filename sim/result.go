package sim

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/coopcache/coopcache"
)

// A Result is what one run measured.
type Result struct {
	Scheme   string `json:"scheme"`
	MaxBytes int64  `json:"size"` // of each cache that takes clients' requests

	// TotalBytes is the room on all the nodes that the run starts with: their memory and their disks.
	TotalBytes int64 `json:"total_size"`

	Summary

	Hits     int64 `json:"hits"`
	HitBytes int64 `json:"hit_bytes"`

	// Tiers says who answered. Its entry for the origin is the origin's traffic.
	// A hit that waited for another node's disk is the disk's, not the peer's.
	Tiers map[coopcache.Tier]Traffic `json:"tiers"`

	Network NetworkUse `json:"network"`
	Latency Latencies  `json:"latency"`

	// Counters are the scheme's own, summed over its nodes and their restarts.
	Counters map[string]int64 `json:"counters"`

	// Timeline cuts the run into at most 100 spans with equal numbers of requests; the last may have fewer.
	Timeline []Span `json:"timeline,omitempty"`

	Nodes []NodeLoad `json:"nodes,omitempty"` // in the order in which they first started
}

// HitRate is the share of the requests that did not reach the origin.
func (r Result) HitRate() float64 { return ratio(r.Hits, r.Requests) }

// ByteHitRate is the share of the bytes that did not come from the origin.
func (r Result) ByteHitRate() float64 { return ratio(r.HitBytes, r.Bytes) }

// Traffic counts requests and their objects' bytes.
type Traffic struct {
	Requests int64 `json:"requests"`
	Bytes    int64 `json:"bytes"`
}

// NetworkUse is the traffic between nodes from the first request on.
type NetworkUse struct {
	Messages int64 `json:"messages"` // calls and replies, periodic ones included
	Bytes    int64 `json:"bytes"`    // with each object at its full size
	Lost     int64 `json:"lost"`

	Remote int64 `json:"remote"` // requests that waited for another node
	Hops   int64 `json:"hops"`   // the calls that they waited for, parallel and failed ones included
}

// MeanHops is the calls a request, among the requests that made any.
func (n NetworkUse) MeanHops() float64 { return ratio(n.Hops, n.Remote) }

// Latencies are the requests' modelled times. Percentiles are rounded down to three digits.
type Latencies struct {
	Mean    time.Duration `json:"mean_ns"`
	HitMean time.Duration `json:"hit_mean_ns"`
	P50     time.Duration `json:"p50_ns"`
	P99     time.Duration `json:"p99_ns"`
	Max     time.Duration `json:"max_ns"`
}

// A Span is a run of consecutive requests.
type Span struct {
	Requests int64 `json:"requests"`
	Hits     int64 `json:"hits"`
}

// HitRate is the share of the span's requests that hit.
func (s Span) HitRate() float64 { return ratio(s.Hits, s.Requests) }

// A NodeLoad is the work of one node, over all its restarts.
type NodeLoad struct {
	Name string `json:"name"` // for an Event
	Role string `json:"role"` // such as "proxy" or "station"
	Up   bool   `json:"up"`   // at the end

	Requests int64 `json:"requests"` // taken from clients
	Calls    int64 `json:"calls"`    // received from other nodes, of any kind

	// Served is the objects that it gave to other nodes in replies.
	Served Traffic `json:"served"`

	// Answered is, in an array, the hits that it supplied to its own clients and to other members.
	Answered int64 `json:"answered,omitempty"`

	SentBytes   int64 `json:"sent_bytes"`   // in all its messages
	StoredBytes int64 `json:"stored_bytes"` // in memory at the end
}

// A Spread describes how evenly nodes share a load.
type Spread struct {
	Nodes     int     `json:"nodes"`
	Mean      float64 `json:"mean"`
	Max       int64   `json:"max"`
	Deviation float64 `json:"deviation"` // the standard one
}

// Spread describes one measure of load over the nodes that have a role.
func (r Result) Spread(role string, measure func(NodeLoad) int64) Spread {
	var s Spread
	var sum, squares float64
	for _, n := range r.Nodes {
		if n.Role == role {
			x := measure(n)
			s.Nodes, s.Max = s.Nodes+1, max(s.Max, x)
			// The outer conversion forbids a fused multiply-add, which rounds differently.
			sum, squares = sum+float64(x), squares+float64(float64(x)*float64(x))
		}
	}
	if s.Nodes > 0 {
		s.Mean = sum / float64(s.Nodes)
		s.Deviation = math.Sqrt(max(squares/float64(s.Nodes)-float64(s.Mean*s.Mean), 0))
	}
	return s
}

func ratio(part, whole int64) float64 {
	if whole == 0 {
		return 0
	}
	return float64(part) / float64(whole)
}

// A histogram counts times by their first three digits, so its size is bounded.
type histogram struct {
	counts      map[time.Duration]int64
	all, hits   int64
	sum, hitSum float64
	max         time.Duration
}

// add counts n requests that each took d.
func (h *histogram) add(d time.Duration, hit bool, n int64) {
	unit := time.Duration(1)
	for d >= 1000*unit {
		unit *= 10
	}
	h.counts[d-d%unit] += n
	sum := float64(float64(d) * float64(n)) // not fused with the additions below
	h.all, h.sum, h.max = h.all+n, h.sum+sum, max(h.max, d)
	if hit {
		h.hits, h.hitSum = h.hits+n, h.hitSum+sum
	}
}

func (h *histogram) percentile(percent int64) time.Duration {
	var seen int64
	for _, d := range slices.Sorted(maps.Keys(h.counts)) {
		if seen += h.counts[d]; seen*100 >= h.all*percent {
			return d
		}
	}
	return 0
}

func (h *histogram) latencies() Latencies {
	return Latencies{
		Mean:    time.Duration(h.sum / float64(max(h.all, 1))),
		HitMean: time.Duration(h.hitSum / float64(max(h.hits, 1))),
		P50:     h.percentile(50),
		P99:     h.percentile(99),
		Max:     h.max,
	}
}
