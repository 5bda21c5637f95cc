package report

import (
	"cmp"
	"fmt"
	"math/bits"
	"runtime"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
	"github.com/coopcache/coopcache/store/policy"
)

// MaxRuns is the most runs that one [Config] may ask for.
const MaxRuns = 10_000

// Config sets up a [Sweep]. The zero value is one cache under each of the library's policies, at four sizes.
type Config struct {
	// Policies are run in each topology that has none of its own. The default is [Policies].
	Policies []Policy

	// Sizes are those of each cache that takes clients' requests, in bytes. The
	// default is four powers of two, up to half of the objects' bytes.
	Sizes []int64

	// Topologies default to one cache. The first also gives the advice its overhead.
	Topologies []Topology

	// Log says where the workload came from. It is only shown.
	Log Log

	// Parallel is how many runs are under way at once, each with memory of its own. The default is one a core.
	Parallel int

	// OnProgress, if set, is told how many more requests have been replayed. Runs call it at the same time.
	OnProgress func(requests int64)
}

// A Policy is an eviction policy under the name that a report shows.
type Policy struct {
	Name string
	New  policy.Factory // nil for the store's default
}

// defaultPolicy is the store's, and so that of the serve command.
const defaultPolicy = "s3fifo"

// Policies returns all of package policy's, in a new slice.
func Policies() []Policy {
	return []Policy{
		{"lru", policy.LRU}, {"fifo", policy.FIFO}, {"clock", policy.CLOCK}, {"lfu", policy.LFU}, {"sieve", policy.SIEVE},
		{defaultPolicy, policy.S3FIFO}, {"gdsf", policy.GDSF}, {"arc", policy.ARC}, {"wtinylfu", policy.WTinyLFU},
	}
}

// A Topology is a scheme with one choice of its settings.
type Topology struct {
	// Name tells it from the others. The default is the scheme's.
	Name string

	// Config is that of each run, but for Policy, MaxBytes and OnProgress, which the sweep sets.
	Config sim.Config

	// Policies, if set, stand in for the sweep's.
	Policies []Policy
}

// A Log is the story of a workload's reading.
type Log struct {
	Name     string
	Stats    trace.Stats       // from [trace.Reader.Stats]; zero for a generated workload
	Fields   map[string]string // which of the log's fields was taken for what
	Notes    []string          // lines for the text and the page
	Warnings []string          // lines for the page and the JSON
}

func (c Config) withDefaults(s sim.Summary) (Config, error) {
	if c.Parallel < 0 {
		return c, configError("Parallel is %d; want 0 or more", c.Parallel)
	}
	c.Parallel = cmp.Or(c.Parallel, runtime.GOMAXPROCS(0))
	c.Log.Name = cmp.Or(c.Log.Name, "unnamed")
	if len(c.Policies) == 0 {
		c.Policies = Policies()
	}
	if len(c.Sizes) == 0 {
		half := int64(1) << max(bits.Len64(uint64(s.Whole(s.ObjectBytes)))-2, 6) // a power of two, at most half
		c.Sizes = []int64{half / 64, half / 16, half / 4, half}
	}
	for _, size := range c.Sizes {
		if size <= 0 {
			return c, configError("a size is %d; want a number of bytes above 0", size)
		}
	}
	if len(c.Topologies) == 0 {
		c.Topologies = []Topology{{}}
	}
	return c, nil
}

// A series is the runs that differ only in size.
type series struct {
	topology, policy string
	config           sim.Config
}

func (s *series) name() string { return s.topology + " " + s.policy }

// isLone reports whether the series is one cache in memory that nothing disturbs. Its runs are quick.
func (s *series) isLone() bool {
	single, ok := s.config.Scheme.(sim.Single)
	return ok && single.Disk == sim.Disk{} && len(s.config.Events) == 0 && s.config.ChurnEvery == 0
}

func (c Config) series() (all []*series, err error) {
	for _, t := range c.Topologies {
		if t.Config.Scheme == nil {
			t.Config.Scheme = sim.Single{}
		}
		if len(t.Policies) == 0 {
			t.Policies = c.Policies
		}
		for _, p := range t.Policies {
			if p.Name == "" {
				return nil, configError("a policy has no Name; want one to show")
			}
			t.Config.Policy = p.New
			all = append(all, &series{cmp.Or(t.Name, t.Config.Scheme.Name()), p.Name, t.Config})
		}
	}
	if n := len(all) * len(c.Sizes); n > MaxRuns {
		return nil, configError("that is %d runs; the limit is %d", n, MaxRuns)
	}
	return all, nil
}

func configError(format string, args ...any) error {
	return fmt.Errorf("%w: report: %s", coopcache.ErrConfig, fmt.Sprintf(format, args...))
}
