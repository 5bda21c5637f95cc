package report

import (
	"context"
	_ "embed" // for the page
	"fmt"
	"html/template"
	"io"
	"math/bits"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
)

//go:embed page.html
var pageTemplate string

type page struct {
	Name        string
	Headline    string
	Verdict     []string
	Warnings    []string
	Advice      table
	Curves      []chart // by size
	Charts      []chart
	Log         []string
	Assumptions []string
	Tables      []table
}

// WriteHTML writes one page with no script and no link. It calls Advise, and replays
// each policy of a lone cache at up to 13 more sizes, to draw its whole curve.
func (r *Report) WriteHTML(ctx context.Context, w io.Writer) error {
	tmpl, err := template.New("page").Parse(pageTemplate)
	if err != nil {
		return err
	}
	p, err := r.page(ctx)
	if err != nil {
		return err
	}
	return tmpl.Execute(w, p)
}

func (r *Report) page(ctx context.Context) (*page, error) {
	if _, err := r.Advise(ctx); err != nil {
		return nil, err
	}
	more := r.curveRuns()
	if err := r.replayAll(ctx, more); err != nil {
		return nil, err
	}
	popular, err := r.popularTable()
	if err != nil {
		return nil, err
	}
	verdict := r.answer.verdict()
	p := &page{
		Name: r.cfg.Log.Name, Headline: verdict[0], Verdict: append(verdict[1:], r.caveat()), Warnings: r.cfg.Log.Warnings,
		Advice: r.answer.table(), Log: r.describeLog(), Assumptions: r.assumptions(), Tables: append(runTables(r.Runs), popular),
	}
	if p.Curves, err = drawAll(ctx, r.sizeCharts(slices.Concat(r.Runs, more))); err != nil {
		return nil, err
	}
	p.Charts, err = drawAll(ctx, r.detailCharts())
	return p, err
}

// curveDoublings is how far a curve reaches below the size at which nothing is evicted.
const curveDoublings = 12

// curveRuns returns the runs that complete the curves of lone caches. Other topologies take far longer to replay.
func (r *Report) curveRuns() (runs []Run) {
	for _, s := range r.series {
		top := bits.Len64(uint64(r.roomForAll(s) - 1))
		for power := max(top-curveDoublings, 0); power <= top && s.isLone(); power++ {
			if size := int64(1) << power; !slices.Contains(r.cfg.Sizes, size) {
				runs = append(runs, s.at(size))
			}
		}
	}
	return runs
}

func (r *Report) popularTable() (table, error) {
	top, err := r.workload.Top(10)
	t := table{Title: "Most requested", Header: []string{"key", "requests", "size"}}
	for _, o := range top {
		t.Rows = append(t.Rows, []string{strings.ToValidUTF8(o.Key, "\ufffd"), humanize.Comma(o.Requests), bytesText(o.Size)})
	}
	return t, err
}

func drawAll(ctx context.Context, specs []chartSpec) (charts []chart, err error) {
	for _, spec := range specs {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		c, err := spec.draw()
		if err != nil {
			return nil, fmt.Errorf("report: drawing %q: %w", spec.title, err)
		}
		charts = append(charts, c)
	}
	return charts, nil
}
