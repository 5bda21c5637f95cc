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
	RepliesDropped int64 `json:"replies_dropped"` // too late, or over MaxConnBytes

	Dials           int64 `json:"dials"`
	HandshakeErrors int64 `json:"handshake_errors"`         // in either direction
	Malformed       int64 `json:"malformed"`                // after the handshake
	ConnsIn         int64 `json:"conns_in" metric:"gauge"`  // open now
	ConnsOut        int64 `json:"conns_out" metric:"gauge"` // open now

	Writes        int64 `json:"writes"`         // each carries one frame or many
	SentBytes     int64 `json:"sent_bytes"`     // of frames, before TLS
	ReceivedBytes int64 `json:"received_bytes"` // of frames, after TLS
}

type counters struct {
	calls, timeouts, unreachable, overloaded             atomic.Int64
	served, refused, repliesDropped                      atomic.Int64
	dials, handshakeErrors, malformed, connsIn, connsOut atomic.Int64
	writes, sentBytes, receivedBytes                     atomic.Int64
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
		Calls:           c.calls.Load(),
		Timeouts:        c.timeouts.Load(),
		Unreachable:     c.unreachable.Load(),
		Overloaded:      c.overloaded.Load(),
		Served:          c.served.Load(),
		Refused:         c.refused.Load(),
		RepliesDropped:  c.repliesDropped.Load(),
		Dials:           c.dials.Load(),
		HandshakeErrors: c.handshakeErrors.Load(),
		Malformed:       c.malformed.Load(),
		ConnsIn:         c.connsIn.Load(),
		ConnsOut:        c.connsOut.Load(),
		Writes:          c.writes.Load(),
		SentBytes:       c.sentBytes.Load(),
		ReceivedBytes:   c.receivedBytes.Load(),
	}
}
