package gossip

import (
	"bytes"
	"encoding/hex"
	"net"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/coopcache/coopcache"
)

// The bytes of docs/formats.md. Released members speak them, so they never change.
const (
	goldenRun   = "0161 03613a31 4004000000000000 0000000000000007 00"
	goldenMeta  = "01" + goldenRun
	goldenState = "01 01" + goldenRun + "03673a32 8094ebdc03" // at "g:2", and absent for a second
	goldenKey   = "d2e07080785c324ec506667aeb6e934cb6db1fb164977e7efdd9222afcf7e4f7"
)

var (
	goldenSecret = []byte("0123456789abcdef")
	goldenMember = coopcache.Member{ID: "a", Addr: "a:1", Weight: 2.5}
)

func unhex(text string) []byte { return must(hex.DecodeString(strings.ReplaceAll(text, " ", ""))) }

func TestMetadataAndStateKeepTheirBytes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		self := run{member: goldenMember, started: 7, gossip: "g:2"}
		r := newRoster(self, time.Hour)
		r.noteLocked(absence{self, time.Now().Add(-time.Second)})
		if meta, state := r.NodeMeta(0), r.LocalState(false); !bytes.Equal(meta, unhex(goldenMeta)) || !bytes.Equal(state, unhex(goldenState)) {
			t.Errorf("the metadata is %x, and the state %x", meta, state)
		}
	})
}

func TestNewFieldsAreIgnoredAndNewVersionsOwnNothing(t *testing.T) {
	down := goldenMember
	down.Down = true
	for _, c := range []struct {
		meta, state string
		want        []coopcache.Member
	}{
		{meta: goldenMeta, want: []coopcache.Member{goldenMember}},
		{meta: goldenMeta + "ffff", want: []coopcache.Member{goldenMember}},
		{meta: "02" + goldenRun},
		{state: goldenState, want: []coopcache.Member{down}},
		{state: goldenState + "ffff", want: []coopcache.Member{down}},
		{state: "02" + goldenState[2:]},
	} {
		r := newRoster(run{}, time.Hour)
		r.NotifyJoin(&memberlist.Node{Name: "n", Addr: net.IPv6loopback, Meta: unhex(c.meta)})
		r.MergeRemoteState(unhex(c.state), false)
		if got, _ := r.members(); !slices.Equal(got, c.want) {
			t.Errorf("%+v gives %+v", c, got)
		}
	}
}

func TestLabelKeyAndProtocolAreThoseOfEveryRelease(t *testing.T) {
	m := must(must(Config{Client: true, Array: "n", Secret: goldenSecret}.resolve()).memberlistConfig())
	defer func() { _ = m.Transport.Shutdown() }()
	if m.Label != "coopcache/n" || !bytes.Equal(m.SecretKey, unhex(goldenKey)) || m.ProtocolVersion != 2 {
		t.Errorf("the label is %q, the key %x and the protocol %d", m.Label, m.SecretKey, m.ProtocolVersion)
	}
}
