package disk

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/listing"
)

// A listing takes the unwritten objects, and then the clusters in the order in
// which they were written. An object only ever moves to a new cluster, which the
// listing has yet to reach, so a move can repeat an object but not hide it.

// The bounds on the work for one page.
const (
	readsPerPage = 256
	itemsPerPage = 4096 // unwritten ones, which are read under the lock
)

// A position is what a cursor holds.
type position struct {
	// The unwritten items still to be listed are those whose arrival is in this
	// range. The hash of the first finds it at once, if it is still unwritten.
	arrival, lastArrival, hash uint64

	segment, offset uint64 // the next cluster is at or after this address
	record          uint64 // how many of the records at that address are done
	lastSegment     uint64 // where a listing that cannot catch up with the writer ends
}

func (p *position) cursor() coopcache.Cursor {
	return listing.EncodeCursor(p.arrival, p.lastArrival, p.hash, p.segment, p.offset, p.record, p.lastSegment)
}

func (s *Store) position(c coopcache.Cursor) (p position, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return p, coopcache.ErrClosed
	}
	if c == "" {
		p.lastSegment = uint64(s.writer.lastSegment) + 2*uint64(s.cfg.MaxBytes/segmentBytes(s.cfg.MaxBytes))
		p.arrival, p.lastArrival = 1, s.buffer.arrivals
		return p, nil
	}
	err = listing.DecodeCursor(c, &p.arrival, &p.lastArrival, &p.hash, &p.segment, &p.offset, &p.record, &p.lastSegment)
	if err == nil && max(p.segment, p.offset) > math.MaxUint32 {
		err = fmt.Errorf("%w: disk: no cluster can be at offset %d of segment %d", coopcache.ErrCursor, p.offset, p.segment)
	}
	return p, err
}

// List lists the objects in pages: see [coopcache.Lister]. A page costs the
// listings of at most 256 clusters, and a whole listing reads each once. The order
// depends only on the calls made so far. Objects that are written meanwhile come
// at the end, so a listing that is slower than the writes goes on until the
// disk has been written twice over. One that the cleaner evicts may be left out,
// even if the buffer cache keeps it.
func (s *Store) List(ctx context.Context, from coopcache.Cursor, limit int) (page []coopcache.Info, next coopcache.Cursor, err error) {
	p, err := s.position(from)
	if err != nil {
		return nil, "", err
	}
	b := listing.NewBuilder(limit)
	s.listUnwritten(&p, b)
	for reads := 0; p.arrival > p.lastArrival && reads < readsPerPage && !b.Full(); reads++ {
		where, err := s.nextCluster(ctx, &p)
		if err != nil {
			return nil, "", err
		}
		if where.at == nowhere {
			return b.Page, "", nil
		}
		s.listCluster(where, &p, b)
	}
	return b.Page, p.cursor(), nil
}

func (s *Store) listUnwritten(p *position, b *listing.Builder) {
	if p.arrival > p.lastArrival {
		return
	}
	now := s.cfg.Clock.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	it := s.buffer.items[p.hash]
	if it == nil || it.home != nowhere || it.arrival != p.arrival {
		// A flush takes the list from the front, so there is seldom much to skip.
		for it = s.buffer.unwritten.front; it != nil && it.arrival < p.arrival; {
			it = it.links[unwrittenLinks].next
		}
	}
	for n := 0; it != nil && it.arrival <= p.lastArrival; n, it = n+1, it.links[unwrittenLinks].next {
		if b.Full() || n == itemsPerPage {
			p.arrival, p.hash = it.arrival, it.hash
			return
		}
		if !it.expired(now) {
			b.Add(it.info())
		}
	}
	p.arrival, p.lastArrival, p.hash = 1, 0, 0
}

// nextCluster moves p to the first cluster at or after it. The extent is nowhere if there is none.
func (s *Store) nextCluster(ctx context.Context, p *position) (extent, error) {
	if err := ctx.Err(); err != nil {
		return extent{}, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return extent{}, coopcache.ErrClosed
	}
	g, offset := s.index.segments[uint32(p.segment)], uint32(p.offset)
	if g == nil || !g.hasClusterFrom(offset) {
		if g, offset = s.index.segmentAfter(uint32(p.segment)), 0; g == nil {
			return extent{}, nil
		}
	}
	if uint64(g.number) > p.lastSegment {
		return extent{}, nil
	}
	i, _ := slices.BinarySearch(g.bounds, offset)
	at := address{g.number, g.bounds[i]}
	if uint64(at.segment) != p.segment || uint64(at.offset) != p.offset {
		p.segment, p.offset, p.record = uint64(at.segment), uint64(at.offset), 0
	}
	return s.extent(at), nil
}

// listCluster adds the live objects of the cluster at p, and moves p past them.
func (s *Store) listCluster(where extent, p *position, b *listing.Builder) {
	var infos []coopcache.Info
	var skipped uint64
	room, now := b.Room(), s.cfg.Clock.Now()
	whole := true
	s.readListing(where, func(l listed) bool {
		if skipped < p.record {
			skipped++
		} else if whole = len(infos) < room; whole {
			infos = append(infos, l.info())
		}
		return whole
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, info := range infos {
		if b.Full() {
			return
		}
		p.record++
		if s.index.locate(s.hash(info.Key)) == where.at && !expired(info, now) {
			b.Add(info)
		}
	}
	if whole {
		p.offset, p.record = p.offset+uint64(where.length), 0
	}
}
