package cluster

import (
	"testing"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/transport"
)

func FuzzNodeSurvivesAnyMessage(f *testing.F) {
	for op := range protocol.OpNames {
		m := protocol.Frame{
			Kind: op, Outcome: protocol.Loaded, Flag: true, More: true, Key: "key", ID: "m1", Addr: "addr",
			Token: 3, Life: 4, Journal: 5, Cursor: 6, Span: 8, IDs: []uint64{10}, Writes: []protocol.Write{{Key: "w", ID: 11, Version: 12}},
		}
		f.Add(m.Encode().Head)
	}
	f.Fuzz(func(t *testing.T, head []byte) {
		in := transport.Message{Head: head, Body: []byte("value")}
		nodes, _, step := manualArray(t, 2, noHot)
		if reply, err := nodes[0].handle(t.Context(), in); err == nil && new(protocol.Frame).Decode(reply) != nil {
			t.Fatal("the reply is malformed")
		}
		step(time.Second)
		if err := nodes[0].Put(t.Context(), "key", object("v")); err != nil {
			t.Fatal(err)
		}
	})
}

type addressOnly struct{ transport.Transport }

func (addressOnly) Addr() string { return "a" }
