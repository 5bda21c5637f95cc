package p2p

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/wire"
	"github.com/coopcache/coopcache/transport"
)

func TestMessagesPastALimitOrCutShortAreRefused(t *testing.T) {
	long := strings.Repeat("x", coopcache.MaxKeySize+1)
	requests := []transport.Message{{Head: append([]byte{2}, unhex(goldenRequest)[1:]...)}}
	for _, q := range []request{
		{op: opNotify + 1}, {op: opGet, key: long}, {op: opGet, from: long[:maxAddrSize+1]},
		{op: opNotify, notices: make([]notice, maxNotices+1)},
		{op: opPut, item: item{value: make([]byte, coopcache.MaxValueSize+1)}},
	} {
		requests = append(requests, q.encode())
	}
	for n := range unhex(goldenRequest) {
		requests = append(requests, transport.Message{Head: unhex(goldenRequest)[:n]})
	}
	for i, m := range requests {
		if _, err := decodeRequest(m); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("request %d gave %v", i, err)
		}
	}
	var replies []transport.Message
	for _, r := range []reply{{}, {status: statusRefer, addrs: make([]string, maxReferrals+1)}, {status: statusMiss, hints: make([]hint, maxHints+1)}} {
		replies = append(replies, r.encode())
	}
	for n := range unhex(goldenReply) {
		replies = append(replies, transport.Message{Head: unhex(goldenReply)[:n]})
	}
	for i, m := range replies {
		if _, err := decodeReply(m); !errors.Is(err, wire.ErrMalformed) {
			t.Errorf("reply %d gave %v", i, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	f.Add(unhex(goldenRequest))
	f.Add(unhex(goldenReply))
	f.Fuzz(func(t *testing.T, head []byte) {
		if q, err := decodeRequest(transport.Message{Head: head}); err == nil {
			if again, err := decodeRequest(q.encode()); err != nil || !reflect.DeepEqual(again, q) {
				t.Errorf("the request %x came back as %x", head, q.encode().Head)
			}
		}
		if r, err := decodeReply(transport.Message{Head: head}); err == nil && !bytes.HasPrefix(head, r.encode().Head) {
			t.Errorf("the reply %x came back as %x", head, r.encode().Head)
		}
	})
}

// A client counts its own hits, and 30,000 a second for an hour reach this count.
func TestVeryPopularObjectDoesNotSpoilAReply(t *testing.T) {
	sent := reply{status: statusMiss, hints: []hint{{Count: 1<<26 + 1, Delegate: "d"}}}
	if got, err := decodeReply(sent.encode()); err != nil || got.hints[0].Count != 1<<26 {
		t.Errorf("got %+v, %v; want the largest count that the format has", got.hints, err)
	}
}
