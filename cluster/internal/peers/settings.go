package peers

import (
	"fmt"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/cluster/internal/quorum"
)

// A Conflict is cluster.Conflict.
type Conflict struct{ Member, Setting, Ours, Theirs string }

// conflicts are reported once they have lasted, since nodes take a new placer in turn.
type conflicts struct {
	mu       sync.Mutex
	since    map[Conflict]time.Duration
	reported []Conflict
}

// sample returns the part of the settings that a view decides.
func sample(members []coopcache.Member, placer coopcache.Placer) protocol.Settings {
	owners := func(key func(i int) string) uint64 {
		var ids []string
		for i := range 256 {
			ids = placer.AppendOwners(ids, key(i), 2)
		}
		return xxh3.Hash(fmt.Append(nil, ids))
	}
	return protocol.Settings{
		Members: xxh3.Hash(appendMembers(nil, members)),
		Placer:  owners(strconv.Itoa),
		Hashing: owners(func(i int) string { return fmt.Sprintf("http://h%d/d%d/f?%d", i/4, i/2, i) }),
	}
}

func (m *Monitor) settings() protocol.Settings {
	s := m.dir.View().sample
	s.Copies, s.Quorum, s.Timeout, s.VouchTime = uint64(m.run.Copies), uint64(m.rule), m.run.Timeout, m.run.VouchTime
	return s
}

// differences returns the settings in which p differs from this node.
func (m *Monitor) differences(p *Peer) (found []Conflict) {
	ours, theirs := m.settings(), p.settings.Load()
	if theirs == nil || !p.Usable() || ours == *theirs {
		return nil
	}
	compare := func(setting, a, b string) {
		if a != b {
			found = append(found, Conflict{p.ID, setting, a, b})
		}
	}
	compare("copies", fmt.Sprint(ours.Copies), fmt.Sprint(theirs.Copies))
	compare("quorum", quorum.Rule(ours.Quorum).String(), quorum.Rule(theirs.Quorum).String())
	compare("timeout", ours.Timeout.String(), theirs.Timeout.String())
	compare("vouch time", ours.VouchTime.String(), theirs.VouchTime.String())
	switch {
	case ours.Members != theirs.Members:
	case ours.Placer != theirs.Placer:
		found = append(found, Conflict{Member: p.ID, Setting: "placer"})
	case ours.Hashing != theirs.Hashing:
		found = append(found, Conflict{Member: p.ID, Setting: "hashing"})
	}
	return found
}

// CompareSettings logs each conflict once.
func (m *Monitor) CompareSettings() {
	var found, reported, news []Conflict
	for _, p := range m.dir.View().Peers {
		found = append(found, m.differences(p)...)
	}
	c, now := &m.conflicts, m.run.Now()
	c.mu.Lock()
	since := make(map[Conflict]time.Duration, len(found))
	for _, conflict := range found {
		began, known := c.since[conflict]
		if !known {
			began = now
		}
		if since[conflict] = began; now >= began+m.run.VouchTime {
			if reported = append(reported, conflict); !slices.Contains(c.reported, conflict) {
				news = append(news, conflict)
			}
		}
	}
	c.since, c.reported = since, reported
	c.mu.Unlock()
	for _, n := range news {
		log := m.run.Log.With("member", n.Member, "setting", n.Setting)
		if n.Ours != "" {
			log = log.With("ours", n.Ours, "theirs", n.Theirs)
		}
		log.Error("array member differs from this node in a setting that all must share")
	}
}

// Conflicts returns those that have lasted, by member.
func (m *Monitor) Conflicts() []Conflict {
	m.conflicts.mu.Lock()
	defer m.conflicts.mu.Unlock()
	return slices.Clone(m.conflicts.reported)
}
