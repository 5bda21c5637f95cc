package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
)

// simInputOptions are the flags that say where requests come from.
type simInputOptions struct {
	paths      []string
	maxMemory  byteSize
	read       trace.Config
	model      trace.Model
	requests   int64
	objectSize byteSize
}

// A simInput is a workload, and the story of its reading.
type simInput struct {
	name     string
	workload *sim.Workload
	read     trace.Stats // zero if generated

	fields   map[string]string // for each part of a request, where in the log it was found
	notes    []string          // for the report: the fields, the files and the sample
	warnings []string          // already written to stderr
}

// The usage of a flag starts with one of these if it suits only one kind of input.
const (
	generatedOnly = "generated: "
	logOnly       = "log: "
)

func (o *simInputOptions) register(flags *flag.FlagSet) {
	flags.Func("trace", "the logs to replay, merged by time: `files`, folders, or - for stdin; plain, gzip, zstd, bzip2, xz, zip or tar", o.addPath)
	flags.StringVar((*string)(&o.read.Format), "format", "", logOnly+"its `format`, such as squid, common, w3c, json, csv or oracle (default: detected)")
	flags.StringVar(&o.read.Columns, "columns", "", logOnly+"which column holds what, by name or number: `FIELD=COLUMN,...`, such as key=url,size=3,host=-\n"+
		"(fields: key, host, query, request, method, status, size, client, date, time, count)")
	flags.StringVar(&o.read.LogFormat, "log-format", "", logOnly+"the `string` of nginx's log_format or Apache's LogFormat that wrote it")
	flags.StringVar((*string)(&o.read.DateOrder), "date-order", "", logOnly+"the `order` in a date such as 01/02/2024: dmy or mdy")
	flags.BoolVar(&o.read.IgnoreTimes, "ignore-times", false, logOnly+"read no times, and replay the lines as they stand")
	flags.Func("sample", logOnly+"replay only this `share` of the keys, such as 1%, through caches scaled down to match", o.setSample)
	flags.Var(&o.maxMemory, "max-memory", "refuse a trace whose objects need more memory than this `size` (default: half of the machine's or the container's)")
	flags.Int64Var(&o.requests, "requests", 0, "replay only the first `N` requests (default: all of a log, or 100000 generated)")
	flags.Var(&o.objectSize, "object-size", "`size` of each object in a log that records none, or the median generated one (default 8KiB)")
	flags.IntVar(&o.model.Objects, "objects", 10_000, generatedOnly+"objects, or pages with -embedded")
	flags.Float64Var(&o.model.Exponent, "zipf", 0.8, generatedOnly+"the Zipf `exponent`, above 0")
	flags.Float64Var(&o.model.SizeSpread, "size-spread", 1.5, generatedOnly+"the `deviation` of the sizes' logarithm; 0 makes all alike")
	flags.IntVar(&o.model.Clients, "clients", 100, generatedOnly+"clients")
	flags.Float64Var(&o.model.Rate, "rate", 100, generatedOnly+"`requests` a second")
	flags.IntVar(&o.model.Embedded, "embedded", 0, generatedOnly+"objects embedded in a page, on average")
	flags.Int64Var(&o.model.ShiftEvery, "shift-every", 0, generatedOnly+"replace the popular set after each `N` requests")
	flags.Func("crowd", generatedOnly+"a flash crowd, `START:LENGTH:SHARE`, such as 5000:20000:40%; may be repeated", o.addCrowd)
}

// repeatTraceFlag gives each of the names after -trace a flag of its own, since a shell makes many of access.log*.
func repeatTraceFlag(args []string) (spelled []string) {
	const other, value, more = 0, 1, 2
	expecting := other
	for _, arg := range args {
		name, _, hasValue := strings.Cut(arg, "=")
		switch {
		case expecting == value:
			expecting = more
		case name == "-trace" || name == "--trace":
			if expecting = value; hasValue {
				expecting = more
			}
		case expecting == more && (arg == "-" || !strings.HasPrefix(arg, "-")):
			spelled = append(spelled, "-trace")
		default:
			expecting = other
		}
		spelled = append(spelled, arg)
	}
	return spelled
}

func (o *simInputOptions) addPath(path string) error {
	switch {
	case path == "":
		return errors.New("-trace is empty; want a file, a folder, or - for stdin")
	case path == "-" && slices.Contains(o.paths, path):
		return errors.New("stdin can be read only once")
	}
	// Not every shell expands a pattern.
	if _, err := os.Lstat(path); err != nil {
		if matches, _ := filepath.Glob(path); len(matches) > 0 {
			o.paths = append(o.paths, matches...)
			return nil
		}
	}
	o.paths = append(o.paths, path)
	return nil
}

func (o *simInputOptions) setSample(text string) error {
	share, ok := parsePercent(text)
	if !ok {
		var err error
		share, err = strconv.ParseFloat(text, 64)
		ok = err == nil && share < 1 // a bare 1 may mean 1%
	}
	if !ok || !(share > 0) {
		return errors.New("want a percentage above 0, such as 1%")
	}
	o.read.Sample = share
	return nil
}

// spare refuses a report's path that is one of the logs.
func (o *simInputOptions) spare(reportPath string) error {
	report, err := os.Stat(reportPath)
	if err != nil {
		return nil
	}
	isPage := strings.HasPrefix(strings.ToLower(filepath.Ext(reportPath)), ".htm")
	for _, path := range o.paths {
		log, err := os.Stat(path)
		if err == nil && (os.SameFile(report, log) || log.IsDir() && !isPage && isWithin(reportPath, log)) {
			return usagef("-html names the trace, %s; the report would overwrite it", reportPath)
		}
	}
	return nil
}

func isWithin(path string, folder os.FileInfo) bool {
	path, _ = filepath.Abs(path) // if that fails, so does the search
	for parent := filepath.Dir(path); parent != path; path, parent = parent, filepath.Dir(parent) {
		if info, err := os.Stat(parent); err == nil && os.SameFile(info, folder) {
			return true
		}
	}
	return false
}

func (o *simInputOptions) addCrowd(text string) error {
	startText, rest, _ := strings.Cut(text, ":")
	lengthText, shareText, _ := strings.Cut(rest, ":")
	start, startErr := strconv.ParseInt(startText, 10, 64)
	length, lengthErr := strconv.ParseInt(lengthText, 10, 64)
	share, ok := parsePercent(shareText)
	if startErr != nil || lengthErr != nil || !ok {
		return errors.New("want two counts of requests and a percentage, such as 5000:20000:40%")
	}
	o.model.Crowds = append(o.model.Crowds, trace.Crowd{Start: start, Length: length, Share: share})
	return nil
}

func (o *simInputOptions) check(flags *flag.FlagSet, given []string) error {
	for _, name := range given {
		f := flags.Lookup(name)
		switch value := f.Value.String(); {
		case len(o.paths) > 0 && strings.HasPrefix(f.Usage, generatedOnly):
			return usagef("-%s shapes a generated workload, and cannot go with -trace", name)
		case len(o.paths) == 0 && strings.HasPrefix(f.Usage, logOnly):
			return usagef("-%s says how to read a log, and needs -trace", name)
		// The library would take a zero for "the default".
		case slices.Contains([]string{"requests", "objects", "zipf", "clients", "rate"}, name) && (value == "0" || value[0] == '-'):
			return usagef("-%s is %s; want a number above 0", name, value)
		}
	}
	return nil
}

func (o *simInputOptions) load(ctx context.Context, seed uint64, std stdio) (*simInput, error) {
	if len(o.paths) == 0 {
		return o.generate(ctx, seed, std)
	}
	in, err := o.readUnlessInterrupted(ctx, std)
	if err != nil {
		return nil, fmt.Errorf("reading %s: %w", o.title(), flaggedError{err})
	}
	for _, warning := range in.warnings {
		fmt.Fprintln(std.err, "warning:", warning)
	}
	return in, nil
}

func (o *simInputOptions) generate(ctx context.Context, seed uint64, std stdio) (*simInput, error) {
	o.model.Requests, o.model.Size, o.model.Seed = o.requests, int64(o.objectSize), seed
	g, err := trace.Generate(o.model)
	if err != nil {
		return nil, err
	}
	w, err := o.loadFrom(ctx, g, std)
	return &simInput{name: fmt.Sprintf("generated, Zipf %v, seed %d", o.model.Exponent, seed), workload: w}, err
}

// loadFrom stops with errNeedsMerge soon after a log has gone back in time.
func (o *simInputOptions) loadFrom(ctx context.Context, src trace.Source, std stdio) (*sim.Workload, error) {
	cfg := sim.LoadConfig{Sample: o.read.Sample, MaxMemoryBytes: int64(o.maxMemory)}
	if cfg.MaxMemoryBytes == 0 {
		cfg.MaxMemoryBytes = usableMemory(os.DirFS("/")) / 2
	}
	watched := &watchedSource{Source: src, bar: newSimBar(std.err, -1, "reading requests")}
	defer watched.bar.close()
	if log, ok := src.(*trace.Reader); ok {
		gauge := keyGauge{limit: cfg.MaxMemoryBytes}
		watched.log = log
		log.OnMerge(func(req trace.Request) error {
			watched.merged = true
			if err := watched.count(); err != nil || o.requests > 0 { // which may leave out most of what is merged
				return err
			}
			return gauge.add(req.Key)
		})
	}
	if o.requests > 0 {
		watched.Source = trace.Limit(src, o.requests)
	}
	w, err := sim.LoadWith(ctx, watched, cfg)
	if errors.Is(err, sim.ErrMemory) {
		advice := "generate fewer -objects"
		if len(o.paths) > 0 {
			advice = fmt.Sprintf("replay a sample of the keys, as with -sample %.3g%%, or only the first -requests", 10*cmp.Or(o.read.Sample, 1))
		}
		err = fmt.Errorf("%w; %s, or raise -max-memory", err, advice)
	}
	return w, err
}

// A watchedSource moves a bar as it is read.
type watchedSource struct {
	trace.Source
	log    *trace.Reader // nil if the requests are generated
	bar    simBar
	read   int64
	merged bool // the requests were counted as they were merged
}

func (s *watchedSource) Next() (trace.Request, error) {
	if !s.merged {
		if err := s.count(); err != nil {
			return trace.Request{}, err
		}
	}
	return s.Source.Next()
}

func (s *watchedSource) count() error {
	const batch = 4096
	if s.read++; s.read%batch != 0 {
		return nil
	}
	if s.bar.add(batch); s.log != nil && s.log.NeedsMerge() {
		return errNeedsMerge
	}
	return nil
}
