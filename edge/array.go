package edge

import (
	"cmp"

	"github.com/coopcache/coopcache/cluster"
)

// showArray gives the operator what concerns the array, if there is one.
func (n *Node) showArray() {
	node := n.stores.Array()
	if node == nil {
		return
	}
	n.admin.Describe("members", func() any { return memberStatuses(node) })
	n.identify(n.stores.ID())
	n.announce("peer-listen", n.stores.PeerAddr())
	n.announce("gossip-listen", n.stores.GossipAddr())
}

type memberStatus struct {
	ID     string  `json:"id"`
	Addr   string  `json:"addr"`
	Weight float64 `json:"weight"`
	Down   bool    `json:"down"`
}

func memberStatuses(node *cluster.Node) (list []memberStatus) {
	for _, m := range node.Members() {
		list = append(list, memberStatus{m.ID, m.Addr, cmp.Or(m.Weight, 1), m.Down})
	}
	return list
}
