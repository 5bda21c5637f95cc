package edge

import (
	"net/http"
	"strings"
	"sync/atomic"
	"time"
)

// A tier is where a response's body came from.
type tier uint8

const (
	tierNone tier = iota // the node's own error, or no response at all
	tierBypass
	tierOrigin
	tierCollapsed // another request's fetch; this and the rest spare the origin
	tierBackup
	tierPeer
	tierDisk
	tierMemory // last, so that a hit's counters are together
	tiers
)

var tierNames = [tiers]string{"none", "bypass", "origin", "collapsed", "backup", "peer", "disk", "memory"}

// tierOf reads the cache's own member of Cache-Status, which is the last.
func tierOf(h http.Header) tier {
	all := h["Cache-Status"]
	if len(all) == 0 {
		return tierNone
	}
	switch ours := all[len(all)-1]; {
	case strings.HasSuffix(ours, "detail=memory"):
		return tierMemory
	case strings.Contains(ours, "detail=disk"):
		return tierDisk
	case strings.Contains(ours, "detail=peer"):
		return tierPeer
	case strings.Contains(ours, "detail=backup"):
		return tierBackup
	case strings.Contains(ours, "; collapsed") || strings.Contains(ours, "; hit"):
		return tierCollapsed
	case strings.Contains(ours, "fwd=bypass") || strings.Contains(ours, "fwd=method"):
		return tierBypass
	}
	return tierOrigin
}

// latencyBounds are the upper bounds of the histograms' buckets.
var latencyBounds = [...]time.Duration{
	100 * time.Microsecond, 250 * time.Microsecond, time.Millisecond, 2500 * time.Microsecond, 10 * time.Millisecond, 25 * time.Millisecond,
	100 * time.Millisecond, 250 * time.Millisecond, time.Second, 2500 * time.Millisecond, 10 * time.Second, time.Minute,
}

// traffic counts one site's responses. It lasts across reloads.
type traffic struct {
	tiers   [tiers]struct{ requests, bytes atomic.Int64 }
	classes [6]atomic.Int64 // by the first digit of the status, or 0 if none was sent

	hitLatency, missLatency histogram
}

type histogram struct {
	sum     atomic.Int64 // in nanoseconds
	buckets [len(latencyBounds) + 1]atomic.Int64
}

func (t *traffic) count(from tier, status int, bytes int64) {
	t.tiers[from].requests.Add(1)
	t.tiers[from].bytes.Add(bytes)
	t.classes[min(status/100, len(t.classes)-1)].Add(1)
}

// time notes how long a header took. The body's time is the client's as much as the node's.
func (t *traffic) time(from tier, took time.Duration) {
	h := &t.missLatency
	if from > tierCollapsed {
		h = &t.hitLatency
	}
	i := 0
	for i < len(latencyBounds) && took > latencyBounds[i] {
		i++
	}
	h.buckets[i].Add(1)
	h.sum.Add(int64(took))
}
