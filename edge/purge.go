package edge

import (
	"context"
	"fmt"
	"net/url"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/httpcache"
)

// Purge is [httpcache.Cache.Invalidate] for URLs as clients know them: it applies the
// sites' hosts and their rules for queries. A host that no site has is an error that wraps
// [httpcache.ErrInvalid]. It then passes the purge on to the nodes in Config.Purge, and
// if one does not confirm it, the error wraps [admin.ErrNotForwarded].
func (n *Node) Purge(ctx context.Context, selections ...httpcache.Selection) error {
	via := purgeRoute(ctx)
	if slices.Contains(via, n.name) {
		return nil
	}
	t := n.live.table.Load()
	var stored []httpcache.Selection
	for _, s := range selections {
		switch host := hostOf(s); {
		case n.opened.Forward.Enabled:
			stored = append(stored, s)
		case host == "" || t.find(host) != nil || n.opened.Hooks.Route != nil:
			stored = append(stored, t.asStored(s, n.opened.Hooks.Route != nil)...)
		case len(via) == 0: // otherwise this node has just not got all of a shield's sites
			return fmt.Errorf("%w: no site has the host %.200q", httpcache.ErrInvalid, host)
		}
	}
	for _, s := range stored {
		var err error
		// The first node has found that the * is part of a real URL, which need not be stored here.
		if len(via) > 0 && strings.Contains(s.URL, "*") && s.URL[0] != '/' {
			err = n.cache.Purge(ctx, s.URL)
		} else {
			err = n.cache.Invalidate(ctx, s)
		}
		if err != nil {
			return err
		}
	}
	return n.forwardPurge(ctx, t, selections, via)
}

// A target is a URL or a path in pieces. Parsing and printing it could change its escapes.
type target struct {
	scheme, host string // with "://"; both empty for a path
	path, query  string // with "?", if there is one
}

func splitTarget(text string) (t target) {
	text, _, _ = strings.Cut(text, "#")
	if scheme, rest, ok := strings.Cut(text, "://"); ok && !strings.HasPrefix(text, "/") {
		end := strings.IndexAny(rest+"/", "/?")
		t.scheme, t.host, text = scheme+"://", rest[strings.LastIndexByte(rest[:end], '@')+1:end], rest[end:]
	}
	end := strings.IndexByte(text+"?", '?')
	t.path, t.query = text[:end], text[end:]
	return t
}

func (t target) String() string { return t.scheme + t.host + t.path + t.query }

func hostOf(s httpcache.Selection) string { return s.Host + splitTarget(s.URL+s.Prefix).host }

// asStored returns the selections that cover what s means, in the cache's own terms.
// With routed, any site may have answered for any host.
func (t *table) asStored(s httpcache.Selection, routed bool) (all []httpcache.Selection) {
	add := func(s httpcache.Selection) {
		if !slices.Contains(all, s) {
			all = append(all, s)
		}
	}
	if s.URL != "" && s.Prefix != "" || s.Host+s.URL+s.Prefix == "" || strings.Contains(hostOf(s), "*") {
		return []httpcache.Selection{s} // there is nothing to translate, or the cache refuses it
	}
	if s.Host != "" {
		if site := t.find(s.Host); site != nil && !strings.Contains(s.Host, "/") {
			s.Host = site.keyHost(s.Host)
		}
		return []httpcache.Selection{s}
	}
	asked := splitTarget(s.URL + s.Prefix)
	queries := t.queriesFor(asked, routed)
	for _, stored := range t.placesFor(asked, s.URL != "" && !routed) {
		if s.URL != "" {
			for _, stored.query = range queries {
				s.URL = stored.String()
				add(s)
			}
			continue
		}
		// Rules may have moved or dropped the parameters that a prefix ends with.
		if len(asked.query) > 1 && t.changesQueries(asked, routed) {
			stored.query = ""
			add(httpcache.Selection{URL: stored.String(), Soft: s.Soft})
			stored.query = "?"
		}
		s.Prefix = stored.String()
		add(s)
	}
	return all
}

// placesFor returns a target under each host that it may be stored under.
func (t *table) placesFor(asked target, exact bool) []target {
	site := t.find(asked.host)
	bare := asked.host == ""
	if site == nil || bare && (!exact || !strings.HasPrefix(asked.path, "/")) || !bare && site.keyHost(asked.host) == asked.host {
		return []target{asked}
	}
	plain, secure := asked, asked
	plain.scheme, plain.host, secure.scheme, secure.host = "http://", site.standIn, "https://", site.standIn
	places := []target{plain}
	if strings.HasSuffix(site.standIn, ":80") { // which is part of the key under https alone
		places = append(places, secure)
	}
	// A whole URL is the cheaper purge, and one that members of every release can do. So
	// a path is first purged under the stand-in, and then under every host if there can be others.
	if bare && (len(t.sites) > 1 || site.originHost == "") {
		places = append(places, asked)
	}
	return places
}

// policiesFor returns the rules that a request for a target may have met.
func (t *table) policiesFor(asked target, routed bool) (policies []*policy) {
	u, err := url.ParseRequestURI("/" + strings.TrimPrefix(asked.path, "/"))
	if err != nil || asked.query == "" {
		return nil
	}
	sites := t.sites
	if asked.host != "" && !routed {
		sites = []*site{t.find(asked.host)}
	}
	for _, s := range sites {
		p, _ := s.policyFor(u)
		policies = append(policies, p)
	}
	return policies
}

func (t *table) changesQueries(asked target, routed bool) bool {
	return slices.ContainsFunc(t.policiesFor(asked, routed), func(p *policy) bool { return p.sortQuery || len(p.ignoreQuery) > 0 })
}

// queriesFor returns what rules make of a target's query. The query as it stands counts
// too, since it may have been stored before the rules came, and be served again if they go.
func (t *table) queriesFor(asked target, routed bool) (queries []string) {
	for _, p := range t.policiesFor(asked, routed) {
		query := ""
		if clean := p.cleanQuery(asked.query[1:]); clean != "" {
			query = "?" + clean
		}
		if !slices.Contains(queries, query) && asked.query != "?" {
			queries = append(queries, query)
		}
	}
	// The cache refuses a URL with a * unless it is stored.
	if len(queries) == 0 || !strings.Contains(asked.String(), "*") {
		queries = append(queries, asked.query)
	}
	return queries
}
