package main

import (
	"cmp"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
)

// simInputOptions are the flags that say where requests come from.
type simInputOptions struct {
	path       string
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
}

const generatedOnly = "generated: "

func (o *simInputOptions) register(flags *flag.FlagSet) {
	flags.Func("trace", "the log to replay: a `file`, or - for stdin; plain, gzip, zstd or bzip2", o.setPath)
	flags.StringVar((*string)(&o.read.Format), "format", "", "the log's `format`: squid, common, w3c, json, csv or oracle (default: detected)")
	flags.StringVar((*string)(&o.read.DateOrder), "date-order", "", "the `order` in a date such as 01/02/2024: dmy or mdy")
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

func (o *simInputOptions) setPath(path string) error {
	switch {
	case path == "":
		return errors.New("-trace is empty; want a file, or - for stdin")
	case o.path != "":
		return fmt.Errorf("-trace is already %q; to replay several logs, pipe them to -trace -", o.path)
	}
	o.path = path
	return nil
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
		case o.path != "" && strings.HasPrefix(f.Usage, generatedOnly):
			return usagef("-%s shapes a generated workload, and cannot go with -trace", name)
		case o.path == "" && (name == "format" || name == "date-order"):
			return usagef("-%s says how to read a log, and needs -trace", name)
		// The library would take a zero for "the default".
		case slices.Contains([]string{"requests", "objects", "zipf", "clients", "rate"}, name) && (value == "0" || value[0] == '-'):
			return usagef("-%s is %s; want a number above 0", name, value)
		}
	}
	return nil
}

func (o *simInputOptions) load(ctx context.Context, seed uint64, std stdio) (in *simInput, err error) {
	if o.path == "" {
		return o.generate(ctx, seed, std)
	}
	in = &simInput{name: o.path}
	o.read.Size = int64(o.objectSize)
	var r *trace.Reader
	if o.path == "-" {
		in.name = "stdin"
		stdin := interruptible(ctx, std.in)
		defer stdin.Close()
		r, err = trace.NewReader(stdin, o.read)
	} else {
		r, err = trace.Open(o.path, o.read)
	}
	if err == nil {
		defer r.Close()
		in.workload, err = o.loadFrom(ctx, r, std)
		in.read = r.Stats()
	}
	if err != nil {
		err = cmp.Or(ctx.Err(), err)
		return nil, fmt.Errorf("reading %s: %w%s", in.name, err, flagFor(err))
	}
	return in, nil
}

// interruptible ends a read of a terminal or a pipe with ctx. The read itself
// cannot be stopped, and is left to the end of the process.
func interruptible(ctx context.Context, in io.Reader) io.ReadCloser {
	r, w := io.Pipe()
	stop := context.AfterFunc(ctx, func() { w.CloseWithError(ctx.Err()) })
	go func() {
		defer stop()
		_, err := io.Copy(w, in)
		w.CloseWithError(err)
	}()
	return r
}

// flagFor names the flag that answers a reader's question, if it asked one.
func flagFor(err error) string {
	switch {
	case strings.Contains(err.Error(), "give the date order"):
		return " (-date-order)"
	case strings.Contains(err.Error(), "give one object size"):
		return " (-object-size)"
	}
	return ""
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

func (o *simInputOptions) loadFrom(ctx context.Context, src trace.Source, std stdio) (*sim.Workload, error) {
	if o.requests > 0 {
		src = trace.Limit(src, o.requests)
	}
	bar := newSimBar(std.err, -1, "reading requests")
	defer bar.close()
	return sim.Load(ctx, &watchedSource{Source: src, bar: bar})
}

// A watchedSource moves a bar as it is read.
type watchedSource struct {
	trace.Source
	bar  simBar
	read int64
}

func (s *watchedSource) Next() (trace.Request, error) {
	const batch = 4096
	if s.read++; s.read%batch == 0 {
		s.bar.add(batch)
	}
	return s.Source.Next()
}
