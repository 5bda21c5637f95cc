package balance

import (
	"cmp"
	"context"
	"log/slog"
	"net/http"
	"slices"
	"sync"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/loop"
	"golang.org/x/sync/errgroup"
)

const (
	// maxMisses is the number of polls in a row that a cache fails before it is down.
	maxMisses = 2

	parallelPolls = 64
)

// DirectoryConfig sets up a [Directory].
type DirectoryConfig struct {
	// Members are the caches, 1 to [MaxCaches], each behind a [Meter]. An Addr is
	// HOST:PORT or https://HOST:PORT; with IP addresses, clients need no DNS.
	// Weights set the homes. They may be left out, since capacities come from the
	// meters, but fewer slots have to move if they are given.
	Members []coopcache.Member

	Interval time.Duration // between polls; the default is one second
	Timeout  time.Duration // of a poll; the default is two seconds

	Base   http.RoundTripper // carries the polls; the default is a transport of the directory's own
	Clock  coopcache.Clock   // the default is the system's
	Logger *slog.Logger      // the default is slog.Default()
	Manual bool              // start no loop; the caller calls Step
}

// DirectoryStats counts a [Directory]'s work.
type DirectoryStats struct {
	Polls      int64 `json:"polls"`
	PollErrors int64 `json:"poll_errors"`
	HardMoves  int64 `json:"hard_moves"`
	SoftMoves  int64 `json:"soft_moves"`
	Returns    int64 `json:"returns"` // portions of slots that went home, or joined a larger one
}

// A Directory polls the meters, balances, and serves the [Table] as JSON at any
// path. Until its first poll has ended it answers 503, so that a restart does not
// replace the routers' tables with one that knows no loads.
type Directory struct {
	cfg     DirectoryConfig
	loops   *loop.Group
	release func()

	mu         sync.Mutex
	configured *layout
	live       *layout // configured, less the caches that do not report
	polled     map[string]polled
	demand     [Slots]float64
	table      *Table // replaced, never changed
	stats      DirectoryStats
}

type polled struct {
	report *Report // the last good one; nil once the cache is down
	misses int
}

// NewDirectory returns a directory, which must be closed. Its errors wrap [coopcache.ErrConfig].
func NewDirectory(cfg DirectoryConfig) (*Directory, error) {
	if err := cmp.Or(setDuration("Interval", &cfg.Interval, defaultInterval), setDuration("Timeout", &cfg.Timeout, defaultTimeout)); err != nil {
		return nil, err
	}
	d := &Directory{cfg: cfg, loops: loop.NewGroup(loop.ClockOrSystem(cfg.Clock))}
	if err := d.SetMembers(cfg.Members); err != nil {
		return nil, err
	}
	d.cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	d.cfg.Base, d.release = baseOrOwn(cfg.Base, cfg.Timeout)
	if !cfg.Manual {
		d.loops.Go(func(ctx context.Context) {
			d.Step(ctx)
			d.loops.Every(cfg.Interval, d.Step)
		})
	}
	return d, nil
}

// SetMembers replaces the list of caches from the next poll on.
func (d *Directory) SetMembers(members []coopcache.Member) error {
	l, err := layoutOf(cachesOf(members), nil)
	if err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.configured = l
	return nil
}

// Step polls every cache once, balances, and publishes a new table.
func (d *Directory) Step(ctx context.Context) {
	d.mu.Lock()
	l := d.configured
	d.mu.Unlock()

	reports, errs := make([]*Report, len(l.members)), make([]error, len(l.members))
	var polls errgroup.Group
	polls.SetLimit(parallelPolls)
	for i, m := range l.members {
		if !m.Down {
			polls.Go(func() error {
				reports[i], errs[i] = d.poll(ctx, l.endpoints[i].String()+ReportPath)
				return nil
			})
		}
	}
	_ = polls.Wait() // each poll keeps its own error
	if ctx.Err() != nil {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.record(l, reports, errs)
	d.publish(l)
}

func (d *Directory) poll(ctx context.Context, url string) (*Report, error) {
	report, err := fetchJSON[Report](ctx, d.cfg.Base, url, d.cfg.Timeout, maxReportBytes)
	if err != nil {
		return nil, err
	}
	return report, report.check()
}

func (d *Directory) record(l *layout, reports []*Report, errs []error) {
	next := make(map[string]polled, len(l.members))
	for i, m := range l.members {
		if m.Down {
			continue
		}
		d.stats.Polls++
		state := d.polled[m.ID]
		if errs[i] == nil {
			if state.misses >= maxMisses {
				d.cfg.Logger.Info("cache reports again", "cache", m.ID)
			}
			next[m.ID] = polled{report: reports[i]}
			continue
		}
		d.stats.PollErrors++
		if state.misses++; state.misses == maxMisses {
			d.cfg.Logger.Warn("cache does not report", "cache", m.ID, "addr", m.Addr, "err", errs[i])
			state.report = nil
		}
		next[m.ID] = state
	}
	d.polled = next
}

func (d *Directory) publish(configured *layout) {
	caches, reports := cachesOf(configured.members), make([]*Report, len(configured.members))
	var latest [Slots]float64
	for i := range caches {
		if r := d.polled[caches[i].ID].report; r != nil {
			caches[i].Flag, caches[i].Capacity, caches[i].Load = r.Flag, r.Capacity, r.Load
			reports[i] = r
			r.addRates(&latest)
		}
	}
	// If none reports, it is more likely the directory that is cut off: the routers judge for themselves.
	heard := slices.ContainsFunc(reports, func(r *Report) bool { return r != nil })
	for i := range caches {
		caches[i].Down = caches[i].Down || heard && reports[i] == nil
	}
	live, err := layoutOf(caches, d.live)
	if err != nil {
		d.cfg.Logger.Error("cannot lay out the slots", "err", err)
		return
	}
	table := &Table{Caches: caches, Routes: []Route{}}
	if live.homes[0] >= 0 {
		var last []Route
		if d.table != nil {
			last = d.table.Routes
		}
		smooth(&d.demand, &latest)
		p := newPlan(live, reports, &d.demand, last)
		p.balance()
		table.Routes = p.routes()
		d.stats.HardMoves += p.hard
		d.stats.SoftMoves += p.soft
		d.stats.Returns += p.returned
	}
	d.live, d.table = live, table
}

// Table returns a copy of the table, which is empty until the first poll has ended.
func (d *Directory) Table() Table {
	if table := d.published(); table != nil {
		return table.clone()
	}
	return Table{}
}

func (d *Directory) published() *Table {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.table
}

// ServeHTTP serves the table.
func (d *Directory) ServeHTTP(w http.ResponseWriter, req *http.Request) {
	table := d.published()
	if table == nil {
		w.Header().Set("Retry-After", "1")
		http.Error(w, "the directory has not polled its caches yet", http.StatusServiceUnavailable)
		return
	}
	serveJSON(w, req, *table)
}

// Stats returns the directory's counters.
func (d *Directory) Stats() DirectoryStats {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.stats
}

// Close stops polling. The last table is still served.
func (d *Directory) Close() error {
	d.loops.Stop()
	d.release()
	return nil
}
