package main

import (
	"bytes"
	_ "embed" // for the page
	"errors"
	"fmt"
	"html/template"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/coopcache/coopcache/sim"
)

//go:embed sim_report.html
var simReportPage string

// checkReportPath fails now, rather than after the runs, if the report cannot be written. It leaves the path as it was.
func checkReportPath(path string) error {
	if path == "" {
		return nil
	}
	_, err := os.Stat(path)
	absent := errors.Is(err, fs.ErrNotExist)
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE, 0o666)
	if err != nil {
		return fmt.Errorf("-html: %w", err)
	}
	f.Close()
	if absent {
		return os.Remove(path)
	}
	return nil
}

func writeSimReport(path string, in *simInput, runs []*simRun) error {
	charts, err := simCharts(runs)
	if err != nil {
		return err
	}
	top, err := in.workload.Top(10)
	if err != nil {
		return err
	}
	popular := simTable{Title: "Most requested", Header: []string{"key", "requests", "size"}}
	for _, o := range top {
		popular.Rows = append(popular.Rows, []string{strings.ToValidUTF8(o.Key, "\ufffd"), humanize.Comma(o.Requests), bytesText(o.Size)})
	}
	page, err := template.New("report").Parse(simReportPage)
	if err != nil {
		return err
	}
	var out bytes.Buffer
	err = page.Execute(&out, struct {
		Name   string
		Lines  []string
		Charts []simChart
		Tables []simTable
	}{in.name, append(in.describe(), describeModel(scripted(runs).config)...), charts, append(simTables(runs), popular)})
	if err != nil {
		return err
	}
	return os.WriteFile(path, out.Bytes(), 0o666)
}

// scripted returns a run that has the events, which a baseline lacks.
func scripted(runs []*simRun) *simRun {
	i := slices.IndexFunc(runs, func(r *simRun) bool { return len(r.config.Events) > 0 || r.config.ChurnEvery > 0 })
	return runs[max(i, 0)]
}

func describeModel(cfg sim.Config) []string {
	link := func(latency time.Duration, rate int64) string {
		if rate == 0 {
			return latency.String()
		}
		return fmt.Sprintf("%v at %s a second", latency, bytesText(rate))
	}
	l := cfg.Latency
	lines := []string{fmt.Sprintf("Model: memory is free, a call between nodes takes %s, the origin takes %s; seed %d",
		link(l.Peer, l.PeerRate), link(l.Origin, l.OriginRate), cfg.Seed)}
	if cfg.ChurnEvery > 0 {
		lines = append(lines, fmt.Sprintf("Churn: a node crashes after each %s requests", humanize.Comma(cfg.ChurnEvery)))
	}
	if len(cfg.Events) > 0 {
		lines = append(lines, fmt.Sprintf("Scripted events: %d", len(cfg.Events)))
	}
	return lines
}
