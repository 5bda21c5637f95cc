package p2p

import "sync/atomic"

// Stats counts what a [Client] holds and has done.
type Stats struct {
	Objects int64 `json:"objects" metric:"gauge"` // in its cache now
	Bytes   int64 `json:"bytes" metric:"gauge"`   // in its cache now, as Config.Size counts them
	Hints   int64 `json:"hints" metric:"gauge"`   // objects in its popular directory or search history now
	Homed   int64 `json:"homed" metric:"gauge"`   // objects in its directory as a home now

	LocalHits    int64 `json:"local_hits"`    // reads answered from its own cache
	HintHits     int64 `json:"hint_hits"`     // by a delegate, without asking the keeper
	KeeperHits   int64 `json:"keeper_hits"`   // by the home or the proxy
	DelegateHits int64 `json:"delegate_hits"` // by a client that the keeper named
	Loads        int64 `json:"loads"`         // calls of a loader

	StaleHints     int64 `json:"stale_hints"`     // hints that did not lead to the object
	StaleDelegates int64 `json:"stale_delegates"` // clients that the keeper named, and that did not
	CallErrors     int64 `json:"call_errors"`     // calls that failed, or whose reply was malformed
	Forged         int64 `json:"forged"`          // objects refused for their signature

	SchemeMismatches int64 `json:"scheme_mismatches"` // messages from a client or proxy with another Scheme

	Asks          int64 `json:"asks"`           // requests for an object that it took as a home
	Uploads       int64 `json:"uploads"`        // objects sent to others
	UploadedBytes int64 `json:"uploaded_bytes"` // as Config.Size counts them
	BusyReferrals int64 `json:"busy_referrals"` // askers sent on because it was busy
	Throttled     int64 `json:"throttled"`      // uploads that UploadRate stopped

	Notices int64 `json:"notices"` // delivered
	Dropped int64 `json:"dropped"` // notices and leases lost for want of room or of an answer
}

type counters struct {
	localHits, hintHits, keeperHits, delegateHits, loads   atomic.Int64
	staleHints, staleDelegates, callErrors, forged         atomic.Int64
	asks, uploads, uploadedBytes, busyReferrals, throttled atomic.Int64
	notices                                                atomic.Int64
}

// Stats returns the counts so far.
func (c *Client) Stats() Stats {
	n, memory := &c.counts, c.copies.memory.Stats()
	s := Stats{
		Objects: memory.Objects, Bytes: memory.Bytes, Hints: c.hints.Stats().Objects,

		LocalHits: n.localHits.Load(), HintHits: n.hintHits.Load(), KeeperHits: n.keeperHits.Load(),
		DelegateHits: n.delegateHits.Load(), Loads: n.loads.Load(),

		StaleHints: n.staleHints.Load(), StaleDelegates: n.staleDelegates.Load(),
		CallErrors: n.callErrors.Load(), Forged: n.forged.Load(),

		SchemeMismatches: c.schemes.mismatches.Load(),

		Asks: n.asks.Load(), Uploads: n.uploads.Load(), UploadedBytes: n.uploadedBytes.Load(),
		BusyReferrals: n.busyReferrals.Load(), Throttled: n.throttled.Load(),

		Notices: n.notices.Load(),
	}
	if c.ledger != nil {
		s.Homed, s.Dropped = c.ledger.counts()
	}
	s.Dropped += c.outbox.dropped.Load()
	return s
}
