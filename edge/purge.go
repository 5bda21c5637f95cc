package edge

import (
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster"
	"github.com/coopcache/coopcache/httpcache"
)

func (n *Node) purge(w http.ResponseWriter, r *http.Request) {
	urls, tags, err := n.purgeTargets(r.URL.RawQuery)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	for _, target := range urls {
		err = errors.Join(err, n.cache.Purge(r.Context(), target))
	}
	for _, tag := range tags {
		err = errors.Join(err, n.cache.PurgeTag(r.Context(), tag))
	}
	if via := r.Header[purgeVia]; err == nil && !slices.Contains(via, n.name) {
		err = n.forwardPurge(r.Context(), r.URL.RawQuery, via)
	}
	switch {
	case errors.Is(err, ErrNotForwarded):
		http.Error(w, err.Error(), http.StatusBadGateway)
	case errors.Is(err, httpcache.ErrInvalid):
		http.Error(w, err.Error(), http.StatusBadRequest)
	case errors.Is(err, cluster.ErrCutOff), errors.Is(err, coopcache.ErrClosed):
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
	case err != nil:
		http.Error(w, err.Error(), http.StatusInternalServerError)
	default:
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		fmt.Fprintln(w, "purged")
	}
}

func (n *Node) purgeTargets(rawQuery string) (urls, tags []string, err error) {
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return nil, nil, err
	}
	for name := range query {
		// Left unescaped, the target's own query would be cut off, and the wrong URL purged.
		if name != "url" && name != "tag" {
			return nil, nil, fmt.Errorf("unknown parameter %q; want url or tag, with any & in the URL escaped as %%26", name)
		}
	}
	if len(query) == 0 || slices.Contains(query["tag"], "") {
		return nil, nil, errors.New("nothing to purge; want /purge?url=URL or /purge?tag=TAG")
	}
	for _, text := range query["url"] {
		target, err := n.cacheURL(text)
		if err != nil {
			return nil, nil, err
		}
		urls = append(urls, target)
	}
	return urls, query["tag"], nil
}

// cacheURL turns a URL or a path, as a client knows it, into the URL that the cache knows.
func (n *Node) cacheURL(text string) (string, error) {
	if n.opened.Forward.Enabled {
		return text, nil
	}
	u, err := url.Parse(text)
	if err != nil || u.Host == "" && !strings.HasPrefix(text, "/") {
		return "", fmt.Errorf("%q is neither a whole URL nor a path that starts with /", text)
	}
	s := n.live.table.Load().find(u.Host)
	if s == nil {
		return "", fmt.Errorf("no site has the host of %q", text)
	}
	p, _ := s.policyFor(u)
	u.Scheme, u.Host, u.RawQuery = "http", s.keyHost(u.Host), p.cleanQuery(u.RawQuery)
	return u.String(), nil
}
