package main

import (
	"cmp"
	"flag"
	"math/bits"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/store/policy"
)

const maxSimRuns = 10_000

// A simScheme is a value of -scheme.
type simScheme struct {
	name     string
	policies []string // when there is no -policy

	// register adds the scheme's own flags, and returns what makes its variants once they are parsed.
	register func(*flag.FlagSet) func() ([]simVariant, error)
}

// A simVariant is a scheme with one choice of its settings.
type simVariant struct {
	label  string
	scheme sim.Scheme
}

// simSchemes lists the schemes. The first is the default.
func simSchemes() []simScheme {
	return []simScheme{
		{"single", []string{"lru", "fifo", "clock", "lfu", "sieve", "s3fifo", "gdsf"}, registerSingle},
		{"backup", []string{"lru"}, registerBackup},
		{"array", []string{"lru"}, registerArray},
		{"p2p", []string{"lru"}, registerP2P},
	}
}

func registerSingle(*flag.FlagSet) func() ([]simVariant, error) {
	return func() ([]simVariant, error) { return []simVariant{{"single", sim.Single{}}}, nil }
}

const simPolicyNames = "lru, fifo, clock, lfu, sieve, s3fifo, gdsf, arc, wtinylfu, belady"

func simPolicy(name string) policy.Factory {
	return map[string]policy.Factory{
		"lru": policy.LRU, "fifo": policy.FIFO, "clock": policy.CLOCK, "lfu": policy.LFU,
		"sieve": policy.SIEVE, "s3fifo": policy.S3FIFO, "gdsf": policy.GDSF, "arc": policy.ARC, "wtinylfu": policy.WTinyLFU, "belady": sim.Belady,
	}[name]
}

// simOptions are the flags of the sim command.
type simOptions struct {
	input                    simInputOptions
	disk                     simDiskFlags
	base                     sim.Config // what all runs share
	schemes, policies, sizes commaList
	events                   []simEvent
	json                     bool
	html                     string
	parallel                 int

	variantsOf map[string]func() ([]simVariant, error) // by scheme
	ownerOf    map[string]string                       // the scheme of a flag, or "" if all share it
	series     []simSeries
}

// A simSeries is the runs that differ only in size.
type simSeries struct {
	simVariant
	policy string
}

func newSimOptions(flags *flag.FlagSet) *simOptions {
	o := &simOptions{variantsOf: map[string]func() ([]simVariant, error){}, ownerOf: map[string]string{}}
	o.input.register(flags)
	o.disk.register(flags)
	flags.Var(&o.schemes, "scheme", "`topologies`: "+simSchemeNames()+" (default: those whose flags are given, or else single)")
	flags.Var(&o.policies, "policy", "eviction `policies`: "+simPolicyNames+", or all (default: all but belady for single, else lru)")
	flags.Var(&o.sizes, "size", "`sizes` of each cache that takes requests, such as 64MiB, or 5% of the objects' bytes (default: four that suit the trace)")
	flags.Var((*byteSize)(&o.base.Overhead), "overhead", "`size` added to each object in a store (default: only bodies count)")
	flags.Uint64Var(&o.base.Seed, "seed", 1, "decides every chance")
	flags.Func("event", "`WHEN:ACTION[:WHO]`, such as 50%:crash:10%, 2h:join:5, 900:partition:station-1,station-2 or 80%:heal; may be repeated", func(text string) error {
		e, err := parseSimEvent(text)
		o.events = append(o.events, e)
		return err
	})
	flags.Int64Var(&o.base.ChurnEvery, "churn-every", 0, "crash a random node, and restart the last one empty, after each `N` requests")
	flags.Int64Var(&o.base.StepEvery, "step-every", 32, "`N` requests pay for one periodic step of one node")
	flags.DurationVar(&o.base.Latency.Peer, "peer-latency", 5*time.Millisecond, "round trip between nodes")
	flags.DurationVar(&o.base.Latency.Origin, "origin-latency", 100*time.Millisecond, "time of a load from the origin")
	flags.Var((*byteSize)(&o.base.Latency.PeerRate), "peer-rate", "`size` sent in a second between nodes (default: no limit)")
	flags.Var((*byteSize)(&o.base.Latency.OriginRate), "origin-rate", "`size` sent in a second by the origin (default: no limit)")
	flags.BoolVar(&o.json, "json", false, "print one JSON object a run, in place of the tables")
	flags.StringVar(&o.html, "html", "", "also write a self-contained report to this `file`")
	flags.IntVar(&o.parallel, "parallel", 0, "runs at once, each with its own memory (default: one a core)")
	o.claimFlags(flags, "")
	for _, s := range simSchemes() {
		o.variantsOf[s.name] = s.register(flags)
		o.claimFlags(flags, s.name)
	}
	return o
}

// claimFlags gives the flags that have no owner yet to a scheme.
func (o *simOptions) claimFlags(flags *flag.FlagSet, scheme string) {
	flags.VisitAll(func(f *flag.Flag) {
		if _, owned := o.ownerOf[f.Name]; !owned {
			o.ownerOf[f.Name] = scheme
		}
	})
}

func simSchemeNames() string {
	var names []string
	for _, s := range simSchemes() {
		names = append(names, s.name)
	}
	return strings.Join(names, ", ")
}

// resolve checks all that it can before the trace is read, which may take long.
func (o *simOptions) resolve(flags *flag.FlagSet) error {
	var given []string
	flags.Visit(func(f *flag.Flag) { given = append(given, f.Name) })
	switch l := o.base.Latency; {
	case o.parallel < 0:
		return usagef("-parallel is %d; want 1 or more", o.parallel)
	case l.Peer <= 0 || l.Origin <= 0 || o.base.StepEvery <= 0:
		return usagef("-peer-latency is %v, -origin-latency %v and -step-every %d; want each above 0", l.Peer, l.Origin, o.base.StepEvery)
	case o.parallel == 0:
		o.parallel = runtime.GOMAXPROCS(0)
	}
	if _, err := o.cacheSizes(1); err != nil {
		return err
	}
	if err := cmp.Or(o.input.check(flags, given), o.resolvePolicies(), o.resolveSchemes(given)); err != nil {
		return err
	}
	if err := o.disk.resolve(flags, o.schemes); err != nil {
		return err
	}
	for _, name := range o.schemes {
		if err := o.addSeries(name); err != nil {
			return err
		}
	}
	return nil
}

func (o *simOptions) resolvePolicies() error {
	var names []string
	for _, text := range o.policies {
		switch name := strings.ToLower(strings.ReplaceAll(text, "-", "")); {
		case name == "all":
			names = append(names, strings.Split(simPolicyNames, ", ")...)
		case simPolicy(name) == nil:
			return usagef("unknown policy %q; want %s or all", text, simPolicyNames)
		default:
			names = append(names, name)
		}
	}
	o.policies = names
	return nil
}

func (o *simOptions) resolveSchemes(given []string) error {
	chosen := len(o.schemes) > 0
	for i, name := range o.schemes {
		if o.schemes[i] = strings.ToLower(name); o.variantsOf[o.schemes[i]] == nil {
			return usagef("unknown scheme %q; want %s", name, simSchemeNames())
		}
	}
	// -copies comes last, since it means backup only if nothing else has asked for an array.
	if i := slices.Index(given, "copies"); i >= 0 {
		given = slices.Concat(given[:i], given[i+1:], given[i:i+1])
	}
	for _, name := range given {
		switch owner := o.ownerOf[name]; {
		case owner == "" || slices.Contains(o.schemes, owner):
		case name == "copies" && slices.Contains(o.schemes, "array"):
		case chosen:
			return usagef("-%s is for -scheme %s, not %s", name, owner, &o.schemes)
		default:
			o.schemes = append(o.schemes, owner)
		}
	}
	if len(o.schemes) == 0 {
		o.schemes = commaList{simSchemes()[0].name}
	}
	return nil
}

func (o *simOptions) addSeries(scheme string) error {
	policies := o.policies
	for _, s := range simSchemes() {
		if s.name == scheme && len(policies) == 0 {
			policies = s.policies
		}
	}
	if o.disk.base.BufferShare == 1 {
		policies = []string{noPolicy}
	}
	variants, err := o.variantsOf[scheme]()
	for _, v := range o.disk.expand(variants) {
		for _, p := range policies {
			o.series = append(o.series, simSeries{v, p})
		}
	}
	return err
}

// cacheSizes returns the sizes to run, for a trace whose objects add up to objectBytes.
func (o *simOptions) cacheSizes(objectBytes int64) (sizes []int64, err error) {
	if len(o.sizes) == 0 {
		half := int64(1) << max(bits.Len64(uint64(objectBytes))-2, 6) // a power of two, at most half
		return []int64{half / 64, half / 16, half / 4, half}, nil
	}
	for _, text := range o.sizes {
		var size byteSize
		if share, ok := parsePercent(text); ok && share > 0 {
			size = byteSize(max(share*float64(objectBytes), 1))
		} else if err := size.Set(text); err != nil {
			return nil, usagef("-size: %w, or a percentage up to 100%%", err)
		}
		sizes = append(sizes, int64(size))
	}
	return sizes, nil
}

func (o *simOptions) plan(s sim.Summary) (runs []*simRun, err error) {
	sizes, err := o.cacheSizes(s.ObjectBytes)
	if err != nil {
		return nil, err
	}
	if n := len(o.series) * len(sizes); n > maxSimRuns {
		return nil, usagef("the flags ask for %d runs; the limit is %d", n, maxSimRuns)
	}
	base := o.base
	for _, e := range o.events {
		base.Events = append(base.Events, e.in(s))
	}
	for _, series := range o.series {
		cfg := base
		// Beside other schemes, single is the baseline, and has none of their nodes to lose.
		if _, single := series.scheme.(sim.Single); single && len(o.schemes) > 1 {
			cfg.Events, cfg.ChurnEvery = nil, 0
		}
		for _, size := range sizes {
			cfg.Scheme, cfg.Policy, cfg.MaxBytes = series.scheme, simPolicy(series.policy), size
			runs = append(runs, &simRun{Policy: series.policy, Settings: series.scheme, Seed: cfg.Seed, label: series.label, config: cfg})
		}
	}
	return runs, nil
}

// parsePercent reads 0% to 100% as a share from 0 to 1.
func parsePercent(text string) (share float64, ok bool) {
	number, ok := strings.CutSuffix(text, "%")
	percent, err := strconv.ParseFloat(number, 64)
	return percent / 100, ok && err == nil && percent >= 0 && percent <= 100
}

// parseCounts reads a flag's list of whole numbers from 1 to most.
func parseCounts(name string, list commaList, byDefault, most int) ([]int, error) {
	if len(list) == 0 {
		return []int{byDefault}, nil
	}
	counts := make([]int, len(list))
	for i, text := range list {
		n, err := strconv.Atoi(text)
		if err != nil || n < 1 || n > most {
			return nil, usagef("-%s has %q; want whole numbers from 1 to %d", name, text, most)
		}
		counts[i] = n
	}
	return counts, nil
}
