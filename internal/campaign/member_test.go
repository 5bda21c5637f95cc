package campaign

import (
	"context"
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"net/http"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/edge/stack"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/internal/campaign/sched"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

// The stores are small, so that a few hundred requests push objects through them all.
const (
	memoryBytes = 256 << 10
	diskBytes   = 256 << 10
	chunkBytes  = 8 << 10
)

// A member is a machine of the array, which runs one proxy after another.
type member struct {
	w      *world
	name   string
	drive  *drive
	proxy  *proxy        // the latest
	downAt time.Duration // when that ended
	busy   bool          // a fault has it
}

// A proxy is one run of "coopcache serve -disk -backup -peer-listen": the same stack of
// stores under an HTTP cache, without the sockets.
type proxy struct {
	sched.Process
	member  *member
	clock   sched.Clock
	end     transport.Transport
	stores  *stack.Stack
	backup  *backupicp.Tier
	node    *cluster.Node
	cache   *httpcache.Cache
	handler http.Handler

	ctx       context.Context // of its clients' connections
	hangUp    context.CancelFunc
	serving   bool
	killed    bool
	frozenFor time.Duration
	clients   sched.WaitGroup
	closing   sched.Once
}

func (w *world) startMembers() {
	for i := range w.Members {
		w.members = append(w.members, &member{w: w, name: fmt.Sprint("m", i), drive: newDrive(w.rng)})
	}
	var starting sched.WaitGroup
	for _, m := range w.members {
		starting.Go(m.start)
	}
	starting.Wait()
}

func (m *member) start() {
	p := &proxy{Process: sched.Process{Dir: m.drive}, member: m, clock: m.w.skewedClock()}
	p.ctx, p.hangUp = context.WithCancel(context.Background())
	m.w.notef("%s starts, with its clock off by %v", m.name, p.clock.Start.Sub(trueClock.Start))
	m.proxy, m.downAt = p, 0
	p.Run(p.assemble)
	p.serving = true
}

func (p *proxy) assemble() {
	w, name := p.member.w, p.member.name
	logger := w.logger(name)
	p.end = hostedTransport{must(w.net.Listen(name)), &p.Process}
	var key [32]byte
	diskSeed := w.newSeed()
	binary.BigEndian.PutUint64(key[:], w.newSeed())
	p.stores = must(stack.Open(stack.Config{
		Memory: memoryBytes, Disk: stack.Disk{Dir: name, Size: diskBytes}, Backup: stack.Backup{Stations: stationNames[:2]},
		Array: stack.Array{Copies: w.Copies}, Transport: p.end, Members: w.gossip(), Clock: p.clock, Logger: logger,
		Tune: stack.Tune{
			Disk:   func(cfg *disk.Config) { cfg.Seed = diskSeed },
			Memory: func(cfg *store.Config) { cfg.Size = objectSize },
			Backup: func(cfg *backupicp.TierConfig) {
				cfg.Rand, cfg.Seed = rand.NewChaCha8(key), w.newSeed()
				*cfg = planted(w.plant.backup, *cfg)
			},
			Array: func(cfg *cluster.Config) {
				cfg.Quorum, cfg.MaxJournalBytes, cfg.MaxHotBytes, cfg.Size, cfg.Seed = w.Quorum, w.JournalBytes, memoryBytes/2, objectSize, w.newSeed()
				*cfg = planted(w.plant.array, *cfg)
			},
		},
	}))
	p.node, p.backup = p.stores.Array(), p.stores.Backup()
	p.cache = must(httpcache.New(planted(w.plant.http, httpcache.Config{
		Cache: watchedCache{p.node}, ChunkBytes: chunkBytes, Clock: p.clock, Logger: logger, Seed: w.newSeed(),
	})))
	p.handler = p.cache.Handler(w.origin)
}

// objectSize leaves out a slice's capacity, which differs under the race detector.
func objectSize(key string, value []byte) int64 { return int64(len(key) + len(value) + 168) }

// gossip stands in for package gossip, which needs sockets. Each member learns
// at its own pace that another has ended.
func (w *world) gossip() cluster.MembershipFunc {
	lag := upTo(w.rng, 5*time.Second)
	return func(context.Context) ([]coopcache.Member, error) {
		list := make([]coopcache.Member, len(w.members))
		for i, m := range w.members {
			list[i] = coopcache.Member{ID: m.name, Down: m.downAt != 0 && sched.Elapsed() > m.downAt+lag}
		}
		return list, nil
	}
}

// stop is SIGTERM.
func (m *member) stop(handover bool) {
	p := m.proxy
	m.w.notef("%s is stopped; handover %t", m.name, handover)
	p.serving = false
	p.close(handover)
	if !p.killed {
		m.downAt = sched.Elapsed()
	}
}

// kill cuts the power. The proxy is then closed out of everyone's sight, so that its tasks end.
func (m *member) kill() {
	p := m.proxy
	var lost int
	m.drive, lost = m.drive.afterCrash()
	m.w.notef("%s is killed, and loses %d changes of its files", m.name, lost)
	m.w.counts["disk writes lost"] += int64(lost)
	p.serving, p.killed, m.downAt = false, true, sched.Elapsed()
	p.hangUp()
	m.w.net.Crash(m.name)
	m.w.zombies.Go(func() { p.close(false) })
}

func (p *proxy) close(handover bool) {
	w := p.member.w
	p.closing.Do(func() {
		p.clients.Wait()
		p.hangUp()
		w.noteError("closing the HTTP cache", p.cache.Close())
		p.count(w.counts)
		if !handover {
			w.noteError("closing the node", p.node.Close())
		}
		w.noteError("closing the stores", p.stores.Close())
		w.noteError("closing the transport", p.end.Close())
	})
}

func (p *proxy) count(counts map[string]int64) {
	cache, node, backup := p.cache.Stats(), p.node.Stats(), p.backup.Stats()
	counts["collapsed requests"] += cache.Collapsed
	counts["revalidations"] += cache.Revalidated
	counts["repairs of bodies"] += cache.RangeRepairs + cache.FullRepairs
	counts["peer hits"] += node.PeerHits
	counts["hot hits"] += node.HotHits
	counts["writes caught up"] += node.WritesCaughtUp
	counts["copies restored"] += node.Restored
	for _, part := range p.stores.Parts() {
		if files, ok := part.Stats().(disk.Stats); ok {
			counts["disk hits"] += files.DiskHits
		}
	}
	counts["backup hits"] += backup.Hits
	counts["lies seen through"] += backup.BadAnswers
}

// A hostedTransport runs its handlers in its own process, so that they freeze with it.
type hostedTransport struct {
	transport.Transport
	process *sched.Process
}

func (t hostedTransport) Handle(s transport.Service, h transport.Handler) error {
	if h == nil {
		return t.Transport.Handle(s, nil)
	}
	return t.Transport.Handle(s, func(ctx context.Context, req transport.Message) (reply transport.Message, err error) {
		t.process.Run(func() { reply, err = h(ctx, req) })
		return reply, err
	})
}
