package main

import (
	"cmp"

	"github.com/coopcache/coopcache/backupicp"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/cluster/gossip"
	"github.com/coopcache/coopcache/cmd/coopcache/internal/server"
	"github.com/coopcache/coopcache/httpcache"
	"github.com/coopcache/coopcache/store"
	"github.com/coopcache/coopcache/store/disk"
	"github.com/coopcache/coopcache/transport"
)

// status is the body of GET /status. A part that is not in use is left out.
type status struct {
	ID      string         `json:"id,omitempty"`
	Members []memberStatus `json:"members,omitempty"`

	Conns     server.Stats         `json:"conns"`
	HTTP      httpcache.Stats      `json:"http"`
	Memory    store.Stats          `json:"memory"`
	Disk      *disk.Stats          `json:"disk,omitempty"`
	Backup    *backupicp.TierStats `json:"backup,omitempty"`
	Array     *cluster.Stats       `json:"array,omitempty"`
	Gossip    *gossip.Stats        `json:"gossip,omitempty"`
	Transport *transport.Stats     `json:"transport,omitempty"`
}

type memberStatus struct {
	ID     string  `json:"id"`
	Addr   string  `json:"addr"`
	Weight float64 `json:"weight"`
	Down   bool    `json:"down"`
}

func (p *proxy) status() status {
	s := status{Conns: p.clients.server.Stats(), HTTP: p.cache.Stats(), Memory: p.memory.Stats()}
	if p.disk != nil {
		s.Disk = new(p.disk.Stats())
	}
	if p.backup != nil {
		s.Backup = new(p.backup.Stats())
	}
	if p.transport != nil {
		s.Transport = new(p.transport.Stats())
	}
	if p.array != nil {
		s.ID, s.Array, s.Gossip = p.array.id, new(p.array.Stats()), new(p.array.gossip.Stats())
		for _, m := range p.array.Members() {
			s.Members = append(s.Members, memberStatus{m.ID, m.Addr, cmp.Or(m.Weight, 1), m.Down})
		}
	}
	return s
}
