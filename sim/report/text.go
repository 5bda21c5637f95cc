package report

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/coopcache/coopcache/sim"
	"github.com/coopcache/coopcache/sim/trace"
)

// WriteText writes the advice, if Advise has been called, then what the workload is, and tables of the runs.
func (r *Report) WriteText(w io.Writer) error {
	out := bufio.NewWriter(w) // keeps the first error for Flush
	if a := r.answer; a != nil {
		fmt.Fprintln(out, strings.Join(a.verdict(), "\n"))
		if len(a.advice) > 0 {
			fmt.Fprintln(out, r.caveat())
			a.table().writeText(out)
		}
		fmt.Fprintln(out)
	}
	fmt.Fprintln(out, strings.Join(r.describeLog(), "\n"))
	for _, t := range runTables(r.Runs) {
		t.writeText(out)
	}
	return out.Flush()
}

func (t table) writeText(out *bufio.Writer) {
	fmt.Fprintf(out, "\n%s\n", t.Title)
	columns := tabwriter.NewWriter(out, 0, 0, 2, ' ', tabwriter.AlignRight)
	for _, row := range append([][]string{t.Header}, t.Rows...) {
		fmt.Fprintln(columns, strings.Join(row, "\t")+"\t")
	}
	columns.Flush()
}

type jsonRun struct {
	Run
	Settings sim.Scheme `json:"settings"`
	Seed     uint64     `json:"seed"`

	HitRate             float64 `json:"hit_rate"`
	ByteHitRate         float64 `json:"byte_hit_rate"`
	InfiniteHitRate     float64 `json:"infinite_hit_rate"`
	InfiniteByteHitRate float64 `json:"infinite_byte_hit_rate"`

	Skipped  int64             `json:"skipped"`
	Skips    []trace.Skip      `json:"skips,omitempty"`
	Fields   map[string]string `json:"fields,omitempty"`
	Warnings []string          `json:"warnings,omitempty"`
}

// WriteJSON writes a line for each run: its [sim.Result], with its settings, its rates and what was skipped.
func (r *Report) WriteJSON(w io.Writer) error {
	enc, log := json.NewEncoder(w), r.cfg.Log
	for _, run := range r.Runs {
		line := jsonRun{
			Run: run, HitRate: run.HitRate(), ByteHitRate: run.ByteHitRate(),
			InfiniteHitRate: run.InfiniteHitRate(), InfiniteByteHitRate: run.InfiniteByteHitRate(),
			Skipped: log.Stats.Skipped, Skips: log.Stats.Skips, Fields: log.Fields, Warnings: log.Warnings,
		}
		if run.series != nil {
			line.Settings, line.Seed = run.series.config.Scheme, run.series.config.Seed
		}
		if err := enc.Encode(line); err != nil {
			return err
		}
	}
	return nil
}
