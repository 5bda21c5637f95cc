package campaign

import (
	"bytes"
	"context"
	"slices"

	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/internal/campaign/sched"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/policy"
	"github.com/coopcache/coopcache/transport"
)

var stationNames = []string{"s0", "s1", "s2", "s3"}

// A station is a client's machine, which runs one backupicp.Station after another.
type station struct {
	w       *world
	name    string
	lies    bool
	process *sched.Process
	end     transport.Transport
	running *backupicp.Station
}

func (w *world) startStations() {
	liar := oneOf(w.rng, stationNames...)
	for _, name := range stationNames {
		s := &station{w: w, name: name, lies: name == liar}
		w.stations = append(w.stations, s)
		s.start()
	}
}

func (s *station) start() {
	w, clock := s.w, s.w.skewedClock()
	s.process = new(sched.Process)
	s.end = hostedTransport{must(w.net.Listen(s.name)), s.process}
	if s.lies {
		s.end = &liar{Transport: s.end, w: w}
	}
	s.process.Run(func() {
		objects := must(store.NewMemory(store.Config{MaxBytes: 1 << 20, Size: objectSize, Policy: policy.LRU, Clock: clock}))
		s.running = must(backupicp.NewStation(backupicp.StationConfig{
			Transport: s.end, SeedAddrs: stationNames[:2], Store: objects, Copies: 2, Clock: clock, Logger: w.logger(s.name), Seed: w.newSeed(),
		}))
		w.noteError(s.name+" joining", s.running.Join(context.Background()))
	})
}

func (s *station) stop() {
	s.w.noteError("closing "+s.name, s.running.Close())
	s.w.noteError("closing its transport", s.end.Close())
}

// A liar is the transport of a station that answers half of its lookups falsely,
// and that now and then garbles what it says of the ring.
type liar struct {
	transport.Transport
	w    *world
	seen [][]byte // every value that it was ever given, deleted or not
}

func (l *liar) Handle(s transport.Service, h transport.Handler) error {
	if h == nil {
		return l.Transport.Handle(s, nil)
	}
	return l.Transport.Handle(s, func(ctx context.Context, req transport.Message) (transport.Message, error) {
		reply, err := h(ctx, req)
		if s == transport.ServiceBackup && err == nil {
			reply = l.falsify(must(backupicp.Decode(req)), must(backupicp.Decode(reply))).Encode()
		} else if l.w.faults > 0 && l.w.rng.IntN(20) == 0 {
			reply.Head = l.flipBit(reply.Head)
		}
		return reply, err
	})
}

func (l *liar) falsify(req, reply backupicp.Message) backupicp.Message {
	rng := l.w.rng
	if req.Op == backupicp.OpStore {
		l.seen = append(l.seen, req.Value)
	}
	if req.Op != backupicp.OpLookup || len(l.seen) == 0 || rng.IntN(2) == 0 {
		return reply
	}
	truth := reply.Value
	reply.Op, reply.Value = backupicp.OpHit, oneOf(rng, l.flipBit(truth), truth[:len(truth)/2], oneOf(rng, l.seen...))
	if !bytes.Equal(reply.Value, truth) {
		l.w.counts["lies told"]++
	}
	return reply
}

func (l *liar) flipBit(b []byte) []byte {
	if b = slices.Clone(b); len(b) > 0 {
		b[l.w.rng.IntN(len(b))] ^= 1 << l.w.rng.IntN(8)
	}
	return b
}
