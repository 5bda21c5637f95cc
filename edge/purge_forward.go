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

	"github.com/coopcache/coopcache/edge/admin"
	"github.com/coopcache/coopcache/edge/internal/setting"
	"github.com/coopcache/coopcache/edge/internal/upstream"
	"github.com/coopcache/coopcache/httpcache"
)

// Purge passes purges on to other nodes, such as from a shield to the edges in front of it.
type Purge struct {
	// ForwardTo lists the URLs of their admin ports. One member of each array is enough.
	ForwardTo []string `key:"forward_to"`

	// TokenFile holds their admin token. The default is this node's own.
	TokenFile string `key:"token_file,path"`
}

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
	n.admin.Handle("POST /purge", http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		admin.Purger(n.Purge).ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), purgeRouteKey{}, r.Header[purgeVia])))
	}))
}

type purgeRouteKey struct{}

// purgeRoute returns the nodes that have passed a purge on to this one.
func purgeRoute(ctx context.Context) []string {
	lines, _ := ctx.Value(purgeRouteKey{}).([]string)
	return strings.Fields(strings.ReplaceAll(strings.Join(lines, " "), ",", " "))
}

// purgeQueries returns the queries of /purge that stand for some selections: one for the
// hard ones, and one for the soft.
func purgeQueries(selections []httpcache.Selection) (queries []string) {
	for _, soft := range []bool{false, true} {
		query := url.Values{}
		for _, s := range selections {
			for name, value := range map[string]string{"url": s.URL, "prefix": s.Prefix, "host": s.Host, "tag": s.Tag} {
				if value != "" && s.Soft == soft {
					query.Add(name, value)
				}
			}
			if s.All && s.Soft == soft {
				query.Set("all", "1")
			}
		}
		if len(query) == 0 {
			continue
		}
		if soft {
			query.Set("soft", "1")
		}
		queries = append(queries, query.Encode())
	}
	return queries
}

// forwardPurge comes after the node's own purge. An edge that was purged first could
// fetch the old response from here again.
func (n *Node) forwardPurge(ctx context.Context, t *table, selections []httpcache.Selection, via []string) error {
	if len(t.purgeTo) == 0 {
		return nil
	}
	queries := purgeQueries(selections)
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
			for _, query := range queries {
				u := *target
				u.RawQuery = query
				if err := n.sendPurge((&http.Request{Method: http.MethodPost, URL: &u, Header: header}).WithContext(ctx)); err != nil {
					failures[i] = fmt.Errorf("%s: %w", target.Host, err)
				}
			}
		})
	}
	all.Wait()
	if err := errors.Join(failures...); err != nil {
		return fmt.Errorf("%w: %s", admin.ErrNotForwarded, err.Error()) // their errors must not pass for this node's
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
