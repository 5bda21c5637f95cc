package cluster

import (
	"context"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
	"github.com/coopcache/coopcache/transport"
)

// A firstRelease makes a node look like one of the first release, which sends no extras.
type firstRelease struct{ transport.Transport }

func asFirstRelease(c *Config) { c.Transport = firstRelease{c.Transport} }

func withoutExtras(in transport.Message) transport.Message {
	return changed(in, func(f *protocol.Frame) { f.Extras = protocol.Extras{} })
}

func (t firstRelease) Call(ctx context.Context, addr string, req transport.Request) (transport.Message, error) {
	req.Message = withoutExtras(req.Message)
	reply, err := t.Transport.Call(ctx, addr, req)
	return withoutExtras(reply), err
}

func (t firstRelease) Handle(s transport.Service, h transport.Handler) error {
	if h == nil {
		return t.Transport.Handle(s, nil)
	}
	return t.Transport.Handle(s, func(ctx context.Context, req transport.Message) (transport.Message, error) {
		reply, err := h(ctx, withoutExtras(req))
		return withoutExtras(reply), err
	})
}

func (a *array) wantOutdated(want string, ids ...string) {
	a.Helper()
	for _, id := range ids {
		if got := strings.Join(a.node(id).Outdated(), " "); got != want {
			a.Errorf("%s takes %q for outdated, want %q", id, got, want)
		}
	}
}

func TestEveryNodeKnowsWhichMembersAreOutdated(t *testing.T) {
	for _, size := range cases(30, 3) {
		inArray(t, size, nil, func(a *array) {
			last := a.node("a").dir.View().ByRank[size-1].ID // of many, no witness
			a.start("client", asClient)
			pass(time.Second)
			a.wantOutdated("", a.ids()...)

			a.stop(last)
			a.start(last, asFirstRelease)
			pass(2 * time.Second)
			a.wantOutdated(last, a.except(last, "client")...)

			a.stop(last)
			a.start(last)
			pass(2 * time.Second)
			a.wantOutdated("", a.ids()...)
		})
	}
}

func TestNewcomerLearnsTheReleaseOfADeadMemberFromTheOthers(t *testing.T) {
	inArray(t, 4, nil, func(a *array) {
		a.kill("d")
		a.stop("c")
		a.start("c")
		pass(time.Second)
		a.wantOutdated("", a.ids()...)
	})
}
