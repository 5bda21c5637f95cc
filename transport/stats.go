package transport

import (
	"errors"
	"sync/atomic"
)

// Stats counts what a [TCP] transport has done since it started.
type Stats struct {
	Calls       int64 `json:"calls"`
	Timeouts    int64 `json:"timeouts"`    // calls that gave ErrTimeout
	Unreachable int64 `json:"unreachable"` // calls that gave ErrUnreachable
	Overloaded  int64 `json:"overloaded"`  // calls that gave ErrOverloaded

	Served         int64 `json:"served"`          // peers' requests that were admitted
	Refused        int64 `json:"refused"`         // peers' requests and connections that were over a bound
	DroppedReplies int64 `json:"dropped_replies"` // too late, or over MaxConnBytes

	Dials            int64 `json:"dials"`
	FailedHandshakes int64 `json:"failed_handshakes"` // in either direction
	BadFrames        int64 `json:"bad_frames"`        // after the handshake
	ConnsIn          int64 `json:"conns_in"`          // open now
	ConnsOut         int64 `json:"conns_out"`         // open now

	Writes        int64 `json:"writes"`         // each carries one frame or many
	BytesSent     int64 `json:"bytes_sent"`     // of frames, before TLS
	BytesReceived int64 `json:"bytes_received"` // of frames, after TLS
}

type counters struct {
	calls, timeouts, unreachable, overloaded              atomic.Int64
	served, refused, droppedReplies                       atomic.Int64
	dials, failedHandshakes, badFrames, connsIn, connsOut atomic.Int64
	writes, bytesSent, bytesReceived                      atomic.Int64
}

func (c *counters) countCall(err error) {
	c.calls.Add(1)
	switch {
	case err == nil:
	case errors.Is(err, ErrTimeout):
		c.timeouts.Add(1)
	case errors.Is(err, ErrUnreachable):
		c.unreachable.Add(1)
	case errors.Is(err, ErrOverloaded):
		c.overloaded.Add(1)
	}
}

// Stats returns the counters so far.
func (t *TCP) Stats() Stats {
	c := &t.stats
	return Stats{
		Calls:            c.calls.Load(),
		Timeouts:         c.timeouts.Load(),
		Unreachable:      c.unreachable.Load(),
		Overloaded:       c.overloaded.Load(),
		Served:           c.served.Load(),
		Refused:          c.refused.Load(),
		DroppedReplies:   c.droppedReplies.Load(),
		Dials:            c.dials.Load(),
		FailedHandshakes: c.failedHandshakes.Load(),
		BadFrames:        c.badFrames.Load(),
		ConnsIn:          c.connsIn.Load(),
		ConnsOut:         c.connsOut.Load(),
		Writes:           c.writes.Load(),
		BytesSent:        c.bytesSent.Load(),
		BytesReceived:    c.bytesReceived.Load(),
	}
}
