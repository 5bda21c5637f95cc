package cluster

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/journal"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/record"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/transport"
)

// A tamperer changes the messages of a node's calls.
type tamperer struct {
	transport.Transport
	request, reply func(*protocol.Frame)
}

func changed(in transport.Message, change func(*protocol.Frame)) transport.Message {
	var f protocol.Frame
	if change == nil || f.Decode(in) != nil {
		return in
	}
	change(&f)
	return f.Encode()
}

func (t tamperer) Call(ctx context.Context, addr string, req transport.Request) (transport.Message, error) {
	req.Message = changed(req.Message, t.request)
	reply, err := t.Transport.Call(ctx, addr, req)
	return changed(reply, t.reply), err
}

// markForger makes each object of a cluster claim to follow its key's last writes.
func markForger() tamperer {
	var mu sync.Mutex
	last := map[string][]uint64{}
	return tamperer{request: func(m *protocol.Frame) {
		mu.Lock()
		defer mu.Unlock()
		if m.Kind == protocol.OpInvalidate && !slices.Contains(last[m.Writes[0].Key], m.Writes[0].ID) {
			ids := append(last[m.Writes[0].Key], m.Writes[0].ID)
			last[m.Writes[0].Key] = ids[max(0, len(ids)-64):]
		}
	}, reply: func(m *protocol.Frame) {
		mu.Lock()
		defer mu.Unlock()
		for i, r := range m.Relatives {
			m.Relatives[i].Mark = slices.Clone(last[r.Key])
		}
	}}
}

func (t tamperer) plant(c *Config) {
	t.Transport = c.Transport
	c.Transport = t
}

// A lazyDrive says that it has added to a note, and has not.
type lazyDrive struct{ *drive }

func (lazyDrive) AppendNote(context.Context, string, []byte) error { return nil }

// A forgetfulDrive gives back a journal that has lost its writes, and says that it is not complete.
type forgetfulDrive struct{ *drive }

func (d forgetfulDrive) ReadNote(ctx context.Context, name string) ([]byte, error) {
	b, err := d.drive.ReadNote(ctx, name)
	if file, version, unreadable := record.ReadFile(b); unreadable == nil {
		block := record.Block{Version: version, Checkpoint: file.Checkpoint}
		block.Closed = true
		b = block.First(file.Member, journal.Empty(1))
	}
	return b, err
}

func plantDrive(c *Config, faulty func(*drive) coopcache.Store) {
	if memory, ok := c.Store.(*store.Memory); ok && len(memory.Tiers()) > 0 {
		c.Store, _ = store.NewMemory(store.Config{Tiers: []store.TierConfig{{Store: faulty(memory.Tiers()[0].(*drive)), WriteThrough: true}}})
	}
}

// A yesMan grants every vote that its node asks of another, without sending it.
type yesMan struct{ transport.Transport }

func (t yesMan) Call(ctx context.Context, addr string, req transport.Request) (transport.Message, error) {
	var f protocol.Frame
	if f.Decode(req.Message) == nil && f.Kind == protocol.OpVote {
		yes := protocol.Voted{Granted: true}.Frame()
		yes.About = f.About
		return yes.Encode(), nil
	}
	return t.Transport.Call(ctx, addr, req)
}

// servesUncallable has a node that is told that it cannot be called stop being a reader, yet go on serving.
func servesUncallable(c *Config) {
	var told atomic.Bool
	tamperer{
		request: func(m *protocol.Frame) {
			if m.Kind == protocol.OpSync && told.Load() {
				m.Span = 1
			}
		},
		reply: func(m *protocol.Frame) {
			if m.About != nil && m.About.CannotCall {
				m.About.CannotCall = false
				told.Store(true)
			}
		},
	}.plant(c)
}

func TestCheckerCatchesPlantedFaults(t *testing.T) {
	if testing.Short() {
		t.Skip("runs many histories")
	}
	for _, fault := range []struct {
		name        string
		first, step uint64 // the seeds to try
		plant       func(*Config)
	}{
		{"a member does not catch up", 0, 1, tamperer{reply: func(m *protocol.Frame) { m.Writes = nil }}.plant},
		{"witnesses hide their readers", 0, 1, tamperer{reply: func(m *protocol.Frame) { m.Readers = nil }}.plant},
		{"a copy in flight is let in", 0, 1, tamperer{request: func(m *protocol.Frame) { m.Age += time.Hour }}.plant},
		{"a silent node is not outlived", 0, 1, tamperer{request: func(m *protocol.Frame) { m.Span = min(m.Span, 1) }}.plant},
		{"a cluster in flight is let in", 2, 3, markForger().plant},
		{"a witness does not put a write on its disk", 0, 3, func(c *Config) {
			plantDrive(c, func(d *drive) coopcache.Store { return lazyDrive{d} })
		}},
		{"a journal lost in a kill passes for unbroken", 0, 3, func(c *Config) {
			tamperer{reply: func(m *protocol.Frame) { m.Outcome = protocol.OK }}.plant(c)
			plantDrive(c, func(d *drive) coopcache.Store { return forgetfulDrive{d} })
		}},
		{"members are retired without a vote", 1, 3, func(c *Config) { c.Transport = yesMan{c.Transport} }},
		{"a node that cannot be called goes on serving", 0, 1, servesUncallable},
	} {
		t.Run(fault.name, func(t *testing.T) {
			for i := range uint64(60) {
				if seed := fault.first + i*fault.step; len(runHistory(t, seed, fault.plant).faults) > 0 {
					t.Log("caught by seed", seed)
					return
				}
			}
			t.Error("not caught")
		})
	}
}
