package edge

import (
	"cmp"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
)

// showArray gives the operator what concerns the array, if there is one.
func (n *Node) showArray() {
	node := n.stores.Array()
	if node == nil {
		return
	}
	n.admin.Describe("members", func() any { return memberStatuses(node) })
	n.admin.Describe("conflicts", func() any { return append([]cluster.Conflict{}, node.Conflicts()...) })
	n.admin.Handle("POST /forget", forgetter(node))
	n.identify(n.stores.ID())
	n.announce("peer-listen", n.stores.PeerAddr())
	n.announce("gossip-listen", n.stores.GossipAddr())
}

type memberStatus struct {
	ID     string  `json:"id"`
	Addr   string  `json:"addr"`
	Weight float64 `json:"weight"`
	Down   bool    `json:"down"`

	Retired  bool `json:"retired"`  // it no longer counts toward the quorum
	Outdated bool `json:"outdated"` // it may run the first release
}

func memberStatuses(node *cluster.Node) (list []memberStatus) {
	retired, outdated := node.Retired(), node.Outdated()
	for _, m := range node.Members() {
		list = append(list, memberStatus{m.ID, m.Addr, cmp.Or(m.Weight, 1), m.Down, slices.Contains(retired, m.ID), slices.Contains(outdated, m.ID)})
	}
	return list
}

// forgetter takes the dead member that ?id= names out of the array.
func forgetter(node *cluster.Node) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		query, err := url.ParseQuery(r.URL.RawQuery)
		if err != nil || len(query) != 1 || len(query["id"]) != 1 || query.Get("id") == "" {
			http.Error(w, "want /forget?id=ID, with the ID of one member as /status gives it", http.StatusBadRequest)
			return
		}
		switch err := node.Forget(r.Context(), query.Get("id")); {
		case err == nil:
			w.Header().Set("Content-Type", "text/plain; charset=utf-8")
			fmt.Fprintln(w, "forgotten")
		case errors.Is(err, coopcache.ErrNotFound):
			http.Error(w, err.Error(), http.StatusNotFound)
		case errors.Is(err, cluster.ErrMemberUp):
			http.Error(w, err.Error(), http.StatusConflict)
		default:
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
		}
	}
}
