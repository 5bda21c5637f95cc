package witness

import (
	"context"
	"sync"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
	"github.com/coopcache/coopcache/cluster/internal/run"
)

// A Witness answers writes and rounds.
//
// A round first notes its sender as a reader, and then reads the journal. A write
// first enters the journal, and then reads the readers. So however the two overlap,
// either the reader learns of the write, or the writer learns of the reader.
type Witness struct {
	Parts

	// Record reports whether the writes so far would outlast a kill, if the journal does.
	// It is nil if the journal is only in memory, and is set once, before the node runs.
	Record func(context.Context) bool

	// Resumed says that the journal carries on an earlier run's. It is set once, before the node runs.
	Resumed bool

	follower *Follower
	steward  *Steward

	mu      sync.Mutex
	readers quorum.Readers
}

// New returns a witness that has let no one vouch.
func New(follower *Follower, steward *Steward) *Witness {
	return &Witness{Parts: follower.Parts, follower: follower, steward: steward, readers: quorum.Readers{}}
}

// Sync answers a round.
func (w *Witness) Sync(req protocol.Sync) protocol.Synced {
	w.Monitor.Heard(req.Greeting)
	w.Run.Versions.NoteClock(req.Clock, req.Disowning)
	now := w.Run.Now()
	reply := protocol.Synced{Status: protocol.OK, Uptime: now, Warm: w.Store.Warm(), Version: w.Run.Versions.Next()}
	if reply.Need = w.steward.Need(); w.Monitor.Twin() != nil {
		reply.Status = protocol.Unavailable
		return reply
	}
	if req.Span == 0 { // the sender holds no copies
		reply.Next.Journal = w.Store.JournalEnd().Journal
		return reply
	}
	w.mu.Lock()
	noted := w.readers.Note(req.Addr, now, req.Span)
	w.mu.Unlock()
	if !noted {
		reply.Status, reply.Next.Journal = protocol.Unavailable, w.Store.JournalEnd().Journal
		return reply
	}
	x := w.Store.Since(req.After, now-req.Horizon)
	if reply.Writes, reply.Next, reply.More, reply.Continues = x.Writes, x.Next, x.More, x.Continues; x.Gap {
		reply.Status = protocol.Gap
	}
	return reply
}

// Invalidate applies a write that comes from its writer.
func (w *Witness) Invalidate(ctx context.Context, req protocol.Invalidate) (reply protocol.Invalidated, err error) {
	w.follower.keepUp(ctx)
	reply.Granted = req.Token != 0 && w.Run.Serving.Phase() == run.Running && w.Run.Serving.Vouch(ctx)
	if !reply.Granted {
		req.Claim = protocol.Claim{}
	}
	if err := w.Owner.Apply(ctx, req.Write, true, req.Claim); err != nil || len(req.Called) == 0 {
		return reply, err
	}
	if err := w.Monitor.Twin(); err != nil {
		return reply, err
	}
	reply.Unrecorded = w.Record != nil && !w.Record(ctx)
	reply.Need = w.steward.Need()
	w.mu.Lock()
	defer w.mu.Unlock()
	reply.Uptime = w.Run.Now()
	reply.Resumed = w.Resumed && reply.Uptime < w.Run.VouchTime
	reply.Readers = w.readers.Besides(req.Called, reply.Uptime)
	return reply, nil
}

// Goodbye forgets a reader, so that no write waits for it.
func (w *Witness) Goodbye(req protocol.Goodbye) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.readers, req.Addr)
}
