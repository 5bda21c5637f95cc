package edge

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/internal/upstream"
)

// Purge passes purges on to other nodes, such as from a shield to the edges in front of it.
type Purge struct {
	// ForwardTo lists the URLs of their admin ports. One member of each array is enough.
	ForwardTo []string `key:"forward_to"`

	// TokenFile holds their admin token. The default is this node's own.
	TokenFile string `key:"token_file,path"`
}

// ErrNotForwarded is wrapped by the error for a purge that is done here, but that a node
// in Purge.ForwardTo did not confirm. Repeat the purge.
var ErrNotForwarded = errors.New("edge: purged here, but not everywhere")

const (
	// purgeVia lists the nodes that a purge has been through, so that it cannot go round for ever.
	purgeVia = "Coopcache-Purge-Via"

	purgeTimeout = 10 * time.Second
	purgeTries   = 3
	purgePause   = 200 * time.Millisecond
)

func (p Purge) targets() (list []*url.URL, err error) {
	if len(p.ForwardTo) == 0 {
		return nil, setting.Needs("purge", p, "`purge.forward_to`")
	}
	for i, text := range p.ForwardTo {
		u, err := parseOrigin(text)
		if err != nil {
			return nil, setting.Errorf("`purge.forward_to[%d]`: want the URL of an admin port, such as http://10.0.0.5:8081", i)
		}
		u.Path, u.RawPath = strings.TrimSuffix(strings.TrimSuffix(u.Path, "/"), "/purge")+"/purge", ""
		list = append(list, u)
	}
	return list, nil
}

func (n *Node) openPurges() {
	t := upstream.NewTransport(upstream.Options{})
	n.open.Add(t)
	n.purges = t
	n.admin.Handle("POST /purge", http.HandlerFunc(n.purge))
}

// forwardPurge comes after the node's own purge. An edge that was purged first could
// fetch the old response from here again.
func (n *Node) forwardPurge(ctx context.Context, query string, via []string) error {
	t := n.live.table.Load()
	ctx, cancel := context.WithTimeout(ctx, purgeTimeout)
	defer cancel()
	header := http.Header{purgeVia: append(slices.Clone(via), n.name)}
	if t.purgeToken != "" {
		header.Set("Authorization", "Bearer "+t.purgeToken)
	}
	failures := make([]error, len(t.purgeTo))
	var all sync.WaitGroup
	for i, target := range t.purgeTo {
		all.Go(func() {
			u := *target
			u.RawQuery = query
			if err := n.sendPurge((&http.Request{Method: http.MethodPost, URL: &u, Header: header}).WithContext(ctx)); err != nil {
				failures[i] = fmt.Errorf("%s: %w", target.Host, err)
			}
		})
	}
	all.Wait()
	if err := errors.Join(failures...); err != nil {
		return fmt.Errorf("%w: %s", ErrNotForwarded, err.Error()) // their errors must not pass for this node's
	}
	return nil
}

// sendPurge tries again where a moment may help: a stale connection, or a node that is restarting.
func (n *Node) sendPurge(r *http.Request) error {
	for try := 1; ; try++ {
		resp, err := n.purges.RoundTrip(r)
		passing := err != nil
		if err == nil {
			said, _ := io.ReadAll(io.LimitReader(resp.Body, 1<<10))
			resp.Body.Close()
			if passing = resp.StatusCode == http.StatusServiceUnavailable; resp.StatusCode != http.StatusOK {
				err = fmt.Errorf("%s: %q", resp.Status, strings.TrimSpace(string(said)))
			}
		}
		if !passing || try == purgeTries {
			return err
		}
		select {
		case <-time.After(purgePause):
		case <-r.Context().Done():
			return err
		}
	}
}
