package edge

import (
	"cmp"
	"context"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/edge/internal/setting"
)

// reloadable lists the keys that a table holds. One that ends in a dot stands for all below it.
var reloadable = []string{"sites", "origin", "origin_host", "trusted_proxies", "tls.certificates", "admin.token_file", "purge."}

// live is the table in use, and what runs on its behalf.
type live struct {
	table atomic.Pointer[table]

	mu         sync.Mutex // one change of table at a time
	stopChecks func()     // ends the table's health checks; nil once the node has closed

	reloads, failures, lastFailed, restartKeys atomic.Int64
}

type reloadStats struct {
	Reloads     int64 `json:"reloads" help:"Reloads of the configuration that succeeded."`
	Errors      int64 `json:"reload_errors" help:"Reloads that failed, and changed nothing."`
	LastFailed  int64 `json:"last_reload_failed" metric:"gauge" help:"1 if the latest reload failed."`
	RestartKeys int64 `json:"keys_awaiting_restart" metric:"gauge" help:"Keys that a reload found changed, and that need a restart."`
}

func (l *live) stats() reloadStats {
	return reloadStats{l.reloads.Load(), l.failures.Load(), l.lastFailed.Load(), l.restartKeys.Load()}
}

// Reload takes the sites, rules, certificates, trusted proxies, tokens and purge
// targets from what load returns. No request and nothing cached is lost. After an error
// nothing has changed. The other settings stay as [Open] had them, and needRestart
// lists the keys of those that now differ. Reload logs its outcome.
func (n *Node) Reload(load func() (Config, error)) (needRestart []string, err error) {
	n.live.mu.Lock()
	defer n.live.mu.Unlock()
	cfg, err := load()
	if err == nil {
		err = n.replaceTable(cfg)
	}
	if err != nil {
		n.live.failures.Add(1)
		n.live.lastFailed.Store(1)
		n.logger.Error("the configuration was not reloaded, and the old one stays", "error", err)
		return nil, err
	}
	needRestart = slices.DeleteFunc(setting.Changed(n.opened, cfg), func(key string) bool {
		return slices.ContainsFunc(reloadable, func(r string) bool { return key == r || strings.HasSuffix(r, ".") && strings.HasPrefix(key, r) })
	})
	n.live.reloads.Add(1)
	n.live.lastFailed.Store(0)
	n.live.restartKeys.Store(int64(len(needRestart)))
	if len(needRestart) > 0 {
		n.logger.Warn("some changed keys need a restart", "keys", strings.Join(needRestart, ","))
	}
	n.logger.Info("reloaded the configuration", "sites", len(n.live.table.Load().sites))
	return needRestart, nil
}

func (n *Node) replaceTable(cfg Config) error {
	switch was := n.opened; {
	case n.live.stopChecks == nil:
		return coopcache.ErrClosed
	case cfg.Forward.Enabled != was.Forward.Enabled:
		return cfg.source.locate(setting.Errorf("`forward.enabled` has changed, which needs a restart"))
	case was.TLS.Listen != "" && len(cfg.TLS.Certificates) == 0 && was.TLS.GetCertificate == nil:
		return cfg.source.locate(setting.Errorf("`tls.certificates` is empty, and closing `tls.listen` needs a restart"))
	}
	cfg.Hooks, cfg.TLS.GetCertificate, cfg.Logger = n.opened.Hooks, n.opened.TLS.GetCertificate, n.logger
	t, err := cfg.compile(n.live.table.Load())
	if err == nil {
		n.retire(t)
		n.install(t)
	}
	return err
}

// install puts a table to use, and starts its health checks.
func (n *Node) install(t *table) {
	n.live.table.Store(t)
	n.setToken(t.adminToken)
	ctx, cancel := context.WithCancel(context.Background())
	var checks sync.WaitGroup
	for _, s := range t.sites {
		for _, o := range s.origins() {
			if o.Watched() {
				checks.Go(func() { o.Watch(ctx, cmp.Or(s.ownName, o.URL.Host)) })
			}
		}
	}
	n.live.stopChecks = func() { cancel(); checks.Wait() }
}

// retire ends the health checks, and closes the idle connections that next does not take
// over. Requests under way keep theirs, which close after a time idle.
func (n *Node) retire(next *table) {
	n.live.stopChecks()
	n.live.stopChecks = nil
	for spec, t := range n.live.table.Load().transports {
		if next.transports[spec] == nil {
			t.Close()
		}
	}
}
