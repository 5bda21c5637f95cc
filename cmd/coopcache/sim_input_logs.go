package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/coopcache/coopcache/sim/trace"
)

var errNeedsMerge = errors.New("the logs go back in time")

func (o *simInputOptions) title() string {
	name := o.paths[0]
	if name == "-" {
		name = "stdin"
	}
	if len(o.paths) > 1 {
		name += fmt.Sprintf(" and %d more", len(o.paths)-1)
	}
	return name
}

// readUnlessInterrupted returns as soon as ctx ends. A wait for a terminal or a
// pipe cannot be stopped, and is left to the end of the process.
func (o *simInputOptions) readUnlessInterrupted(ctx context.Context, std stdio) (*simInput, error) {
	type result struct {
		in  *simInput
		err error
	}
	done := make(chan result)
	go func() {
		in, err := o.readLogs(ctx, std)
		select {
		case done <- result{in, err}:
		case <-ctx.Done():
			if err == nil {
				in.workload.Close()
			}
		}
	}()
	select {
	case r := <-done:
		if r.err != nil && ctx.Err() != nil { // the signal has also ended the program that fed the pipe
			return nil, ctx.Err()
		}
		return r.in, r.err
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

// readLogs spares files that are already in order the cost of a merge: it reads them
// as they stand, and starts again if time goes back. A pipe cannot be read twice.
func (o *simInputOptions) readLogs(ctx context.Context, std stdio) (*simInput, error) {
	cfg := o.read
	cfg.Size, cfg.MaxPerFile = int64(o.objectSize), o.requests
	// The first -requests in time may be in any file.
	cfg.Merge = slices.ContainsFunc(o.paths, isStream) || o.requests > 0
	for _, path := range o.paths {
		if _, err := os.Stat(path); err != nil && path != "-" {
			return nil, err // now, not after the files before it
		}
	}
	in, err := o.readOnce(ctx, cfg, std)
	if errors.Is(err, errNeedsMerge) {
		cfg.Merge = true
		return o.readOnce(ctx, cfg, std)
	}
	return in, err
}

func isStream(path string) bool {
	info, err := os.Stat(path)
	return path == "-" || err == nil && !info.IsDir() && !info.Mode().IsRegular()
}

func (o *simInputOptions) readOnce(ctx context.Context, cfg trace.Config, std stdio) (*simInput, error) {
	inputs := make([]trace.Input, len(o.paths))
	for i, path := range o.paths {
		if inputs[i].Name = path; path == "-" {
			inputs[i] = trace.Input{Name: "stdin", Reader: std.in}
		}
	}
	r, err := trace.OpenAll(ctx, cfg, inputs...)
	if err != nil {
		return nil, err
	}
	defer r.Close()
	workload, err := o.loadFrom(ctx, r, std)
	if err != nil {
		if len(r.Fields()) > 0 && errors.Is(err, trace.ErrEmpty) && cfg.Sample == 0 {
			err = fmt.Errorf("%w (read as %s, with %s); if that is wrong, use -columns or -log-format", err, r.Stats().Format, describeFields(r))
		}
		return nil, err
	}
	if r.NeedsMerge() {
		workload.Close()
		return nil, errNeedsMerge
	}
	in := &simInput{name: o.title(), workload: workload, read: r.Stats()}
	in.recount(r, cfg)
	return in, nil
}

// recount tells what the reader did.
func (in *simInput) recount(r *trace.Reader, cfg trace.Config) {
	in.fields = map[string]string{}
	for _, f := range r.Fields() {
		in.fields[f.Role] = printable(strings.Join(f.Names, " or "))
	}
	in.notes = []string{"Fields: " + describeFields(r)}
	if r.Files() > 1 {
		in.notes = append(in.notes, fmt.Sprintf("Files: %d", r.Files()))
	}
	if r.Reordered() {
		in.notes = append(in.notes, "The requests were put in order of time; -ignore-times replays them as they stand.")
	}
	for _, warning := range r.Warnings() {
		in.warnings = append(in.warnings, printable(flagNames.Replace(warning)))
	}
	const fewObjects = 10_000
	if s := in.workload.Summary(); cfg.Sample > 0 && cfg.Sample < 1 {
		in.notes = append(in.notes, fmt.Sprintf("Sample: %.3g%% of the keys, with %d of the %d requests", 100*cfg.Sample, s.Requests, in.read.Requests))
		if skew := float64(s.Requests) / (cfg.Sample * float64(in.read.Requests)); s.Objects < fewObjects || skew < 0.8 || skew > 1.25 {
			in.warnings = append(in.warnings, fmt.Sprintf("the sample has %d objects and %.3g%% of the requests, so its hit rates may be several points off; a larger -sample comes closer",
				s.Objects, 100*skew*cfg.Sample))
		}
	}
}

func describeFields(r *trace.Reader) string {
	var fields []string
	for _, f := range r.Fields() {
		fields = append(fields, f.String())
	}
	return printable(strings.Join(fields, "; "))
}

// printable keeps a log's control characters from the terminal.
func printable(text string) string {
	return strings.Map(func(r rune) rune {
		if r < ' ' || r >= 0x7f && r < 0xa0 {
			return '?'
		}
		return r
	}, text)
}

// flagNames adds to each of a reader's pieces of advice the flag that follows it.
var flagNames = strings.NewReplacer(
	"name the columns", "name the columns (-columns)",
	"give the server's log format", "give the server's log format (-log-format)",
	"give one object size", "give one object size (-object-size)",
	"give the date order", "give the date order (-date-order)",
	"ignore the times", "ignore the times (-ignore-times)",
)

type flaggedError struct{ error }

func (e flaggedError) Error() string { return printable(flagNames.Replace(e.error.Error())) }
func (e flaggedError) Unwrap() error { return e.error }
