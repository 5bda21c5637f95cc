package stack

import (
	"errors"
	"fmt"
	"log/slog"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/internal/testenv"
	"github.com/coopcache/coopcache/transport"
)

func TestHashByKeepsADirectoryOnOneMember(t *testing.T) {
	for hashBy, want := range map[string]int{"key": 3, "directory": 1} {
		placer, err := Array{HashBy: hashBy}.newPlacer([]coopcache.Member{{ID: "a"}, {ID: "b"}, {ID: "c"}})
		if err != nil {
			t.Fatal(err)
		}
		owners := map[string]bool{}
		for n := range 100 {
			owners[placer.Owner(fmt.Sprint("http://site.test/dir/", n))] = true
		}
		if len(owners) != want {
			t.Errorf("by %s, %d members own the directory; want %d", hashBy, len(owners), want)
		}
	}
}

func TestStacksFormAnArrayOverATransportAndMembersOfTheUsersOwn(t *testing.T) {
	network, err := transport.NewNetwork(transport.NetworkConfig{})
	if err != nil {
		t.Fatal(err)
	}
	var stacks []*Stack
	for _, name := range []string{"a", "b"} {
		end, err := network.Listen(name)
		if err != nil {
			t.Fatal(err)
		}
		defer end.Close()
		cfg := Config{Transport: end, Members: cluster.Addrs("a", "b"), Logger: slog.New(slog.DiscardHandler)}
		s, err := Open(cfg)
		if err != nil {
			t.Fatal(err)
		}
		defer s.Close()
		stacks = append(stacks, s)
		for _, mixed := range []Array{{PeerListen: "127.0.0.1:0"}, {Join: []string{"127.0.0.1:1"}}} {
			if cfg.Array = mixed; !errors.Is(cfg.Check(), coopcache.ErrConfig) {
				t.Errorf("%+v is accepted beside a Transport and Members", mixed)
			}
		}
	}
	testenv.Eventually(t, "what one stack stores, the other finds", func() bool {
		_ = stacks[0].Cache().Put(t.Context(), "key", coopcache.Object{Value: []byte("value")})
		got, _ := stacks[1].Cache().Get(t.Context(), "key")
		return string(got.Value) == "value"
	})
}
