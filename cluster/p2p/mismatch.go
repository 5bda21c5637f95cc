package p2p

import (
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coopcache/coopcache"
)

const mismatchLogInterval = 10 * time.Minute

// differ is false if the peer has not named its scheme.
func differ(theirs, own Scheme) bool { return theirs != "" && theirs != own }

// A schemeWatch reports the peers whose scheme is not this node's.
type schemeWatch struct {
	own        Scheme
	clock      coopcache.Clock
	logger     *slog.Logger
	mismatches atomic.Int64

	mu      sync.Mutex
	nextLog map[Scheme]time.Time
}

func newSchemeWatch(own Scheme, clock coopcache.Clock, logger *slog.Logger) *schemeWatch {
	return &schemeWatch{own: own, clock: clock, logger: logger}
}

// note takes the scheme that a peer's message names, which may be none.
func (w *schemeWatch) note(theirs Scheme, addr string) {
	if !differ(theirs, w.own) {
		return
	}
	w.mismatches.Add(1)
	now := w.clock.Now()
	w.mu.Lock()
	due := !now.Before(w.nextLog[theirs])
	if due {
		if w.nextLog == nil {
			w.nextLog = map[Scheme]time.Time{}
		}
		w.nextLog[theirs] = now.Add(mismatchLogInterval)
	}
	w.mu.Unlock()
	if due {
		w.logger.Warn("p2p: a peer has another scheme; give every client and proxy of the group the same one",
			"peer", addr, "peer_scheme", theirs, "scheme", w.own)
	}
}
