package main

import (
	"cmp"
	"flag"
	"slices"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache/sim"
	simreport "github.com/coopcache/coopcache/sim/report"
	"github.com/coopcache/coopcache/store/policy"
)

// A simScheme is a value of -scheme.
type simScheme struct {
	name     string
	policies []simreport.Policy // when there is no -policy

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
	lru := []simreport.Policy{{Name: "lru", New: policy.LRU}}
	return []simScheme{
		{"single", simreport.Policies(), withoutFlags(sim.Single{})},
		{"serve", []simreport.Policy{{Name: "s3fifo", New: policy.S3FIFO}}, withoutFlags(sim.Serve{})},
		{"backup", lru, registerBackup},
		{"array", lru, registerArray},
		{"p2p", lru, registerP2P},
	}
}

func withoutFlags(scheme sim.Scheme) func(*flag.FlagSet) func() ([]simVariant, error) {
	return func(*flag.FlagSet) func() ([]simVariant, error) {
		return func() ([]simVariant, error) { return []simVariant{{scheme.Name(), scheme}}, nil }
	}
}

// simPolicies are the values of -policy.
func simPolicies() []simreport.Policy {
	return append(simreport.Policies(), simreport.Policy{Name: "belady", New: sim.Belady})
}

func simPolicyNames() string {
	var names []string
	for _, p := range simPolicies() {
		names = append(names, p.Name)
	}
	return strings.Join(names, ", ")
}

// simOptions are the flags of the sim command.
type simOptions struct {
	input                       simInputOptions
	disk                        simDiskFlags
	base                        sim.Config // what all runs share
	schemes, policyNames, sizes commaList
	events                      []simEvent
	json                        bool
	html                        string
	parallel                    int

	variantsOf map[string]func() ([]simVariant, error) // by scheme
	ownerOf    map[string]string                       // the scheme of a flag, or "" if all share it
	policies   []simreport.Policy
	topologies []simreport.Topology
}

func newSimOptions(flags *flag.FlagSet) *simOptions {
	o := &simOptions{variantsOf: map[string]func() ([]simVariant, error){}, ownerOf: map[string]string{}}
	o.input.register(flags)
	o.disk.register(flags)
	flags.Var(&o.schemes, "scheme", "`topologies`: "+simSchemeNames()+" (default: those whose flags are given, or else single)")
	flags.Var(&o.policyNames, "policy", "eviction `policies`: "+simPolicyNames()+", or all (default: all but belady for single, s3fifo for serve, else lru)")
	flags.Var(&o.sizes, "size", "`sizes` of each cache that takes requests, such as 64MiB, or 5% of the objects' bytes (default: four that suit the trace, and advice)")
	flags.Var((*byteSize)(&o.base.Overhead), "overhead", "`size` added to each object in a store (default: only bodies count)")
	flags.Uint64Var(&o.base.Seed, "seed", 1, "decides every chance")
	flags.Func("event", "`WHEN:ACTION[:WHO]`, such as 50%:crash:10%, 2h:join:5, 900:partition:station-1,station-2 or 80%:heal; may be repeated", func(text string) error {
		e, err := parseSimEvent(text)
		o.events = append(o.events, e)
		return err
	})
	flags.Int64Var(&o.base.ChurnEvery, "churn-every", 0, "crash a random node, and restart the last one empty, after each `N` requests")
	flags.Int64Var(&o.base.StepEvery, "step-every", 32, "`N` requests pay for one periodic step of one node")
	flags.DurationVar(&o.base.Latency.Peer, "peer-latency", sim.DefaultPeerLatency, "round trip between nodes")
	flags.DurationVar(&o.base.Latency.Origin, "origin-latency", sim.DefaultOriginLatency, "time of a load from the origin")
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
		if err := o.addTopologies(name); err != nil {
			return err
		}
	}
	if n := o.runs(); n > simreport.MaxRuns {
		return usagef("the flags ask for %d runs; the limit is %d", n, simreport.MaxRuns)
	}
	return nil
}

func (o *simOptions) resolvePolicies() error {
	known := simPolicies()
	for _, text := range o.policyNames {
		name := strings.ToLower(strings.ReplaceAll(text, "-", ""))
		switch i := slices.IndexFunc(known, func(p simreport.Policy) bool { return p.Name == name }); {
		case name == "all":
			o.policies = append(o.policies, known...)
		case i < 0:
			return usagef("unknown policy %q; want %s or all", text, simPolicyNames())
		default:
			o.policies = append(o.policies, known[i])
		}
	}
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

func (o *simOptions) addTopologies(scheme string) error {
	policies := o.policies
	for _, s := range simSchemes() {
		if s.name == scheme && len(policies) == 0 {
			policies = s.policies
		}
	}
	if o.disk.base.BufferShare == 1 {
		policies = []simreport.Policy{{Name: noPolicy}}
	}
	variants, err := o.variantsOf[scheme]()
	for _, v := range o.disk.expand(variants) {
		t := simreport.Topology{Name: v.label, Config: o.base, Policies: policies}
		t.Config.Scheme = v.scheme
		o.topologies = append(o.topologies, t)
	}
	return err
}

// runs counts those that the flags ask for.
func (o *simOptions) runs() (n int) {
	for _, t := range o.topologies {
		n += len(t.Policies) * cmp.Or(len(o.sizes), 4)
	}
	return n
}

// wantsAdvice reports whether the tables are to open with the sizes that the log needs.
func (o *simOptions) wantsAdvice() bool { return !o.json && len(o.sizes) == 0 }

// cacheSizes returns the sizes of -size, for a trace whose objects add up to objectBytes.
func (o *simOptions) cacheSizes(objectBytes int64) (sizes []int64, err error) {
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

// plan settles what depends on the trace.
func (o *simOptions) plan(s sim.Summary) (simreport.Config, error) {
	for i := range o.topologies {
		cfg := &o.topologies[i].Config
		// Beside other schemes, one cache is the baseline, and has none of their nodes to lose.
		if name := cfg.Scheme.Name(); (name == "single" || name == "serve") && len(o.schemes) > 1 {
			cfg.ChurnEvery = 0
			continue
		}
		for _, e := range o.events {
			cfg.Events = append(cfg.Events, e.in(s))
		}
	}
	sizes, err := o.cacheSizes(s.Whole(s.ObjectBytes))
	return simreport.Config{Topologies: o.topologies, Sizes: sizes, Parallel: o.parallel}, err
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
