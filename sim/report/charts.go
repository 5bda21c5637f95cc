package report

import (
	"cmp"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/plot/plotter"

	"github.com/coopcache/coopcache/sim"
)

// A chartSpec is what to draw.
type chartSpec struct {
	title, x, y string
	curves      []curve
	rates       bool    // the y axis is a rate
	bySize      bool    // the x axis is log2 of a size, and each point is marked
	bound       float64 // if set, the infinite cache's rate
	advised     int64   // if set, the size that gets headlinePercent of the bound
}

// A curve is one series. It has the same place in every chart, and so the same colour.
type curve struct {
	name   string
	points plotter.XYs
}

// curves gathers the points that each run adds to its series.
func (r *Report) curves(runs []Run, points func(Run) plotter.XYs) []curve {
	bySeries := map[*series]plotter.XYs{}
	for _, run := range runs {
		bySeries[run.series] = append(bySeries[run.series], points(run)...)
	}
	curves := make([]curve, len(r.series))
	for i, s := range r.series {
		if curves[i] = (curve{s.policy, bySeries[s]}); len(r.cfg.Topologies) > 1 || !s.isLone() {
			curves[i].name = s.name()
		}
		slices.SortStableFunc(curves[i].points, func(a, b plotter.XY) int { return cmp.Compare(a.X, b.X) })
	}
	return curves
}

func (r *Report) sizeCharts(runs []Run) []chartSpec {
	s := r.workload.Summary()
	return []chartSpec{
		r.sizeChart("Hit rate", runs, false, s.InfiniteHitRate(), sim.Result.HitRate),
		r.sizeChart("Byte hit rate", runs, true, s.InfiniteByteHitRate(), sim.Result.ByteHitRate),
	}
}

func (r *Report) sizeChart(title string, runs []Run, byBytes bool, bound float64, rate func(sim.Result) float64) chartSpec {
	spec := chartSpec{title: title + " by size", x: "cache size", y: strings.ToLower(title), rates: true, bySize: true, bound: bound}
	if slices.ContainsFunc(runs, Run.hasMoreRoom) {
		spec.x = "size in all, over every node"
	}
	spec.curves = r.curves(runs, func(run Run) plotter.XYs {
		return plotter.XYs{{X: math.Log2(float64(run.TotalBytes)), Y: rate(run.Result)}}
	})
	for _, a := range r.answer.advice {
		if a.Percent == headlinePercent && a.ByBytes == byBytes {
			spec.advised = a.Plain.MaxBytes
		}
	}
	return spec
}

// detailCharts show one size: the smallest, at which a scheme has most to do.
func (r *Report) detailCharts() []chartSpec {
	size := slices.Min(r.cfg.Sizes)
	runs := slices.DeleteFunc(slices.Clone(r.Runs), func(run Run) bool { return run.MaxBytes != size })
	runs = slices.CompactFunc(runs, func(a, b Run) bool { return a.series == b.series })
	at := ", at " + bytesText(size)
	if slices.ContainsFunc(runs, Run.hasMoreRoom) {
		at += " each"
	}
	specs := []chartSpec{{title: "Hit rate along the trace" + at, x: "requests", y: "hit rate", rates: true, curves: r.curves(runs, timelinePoints)}}
	if load := r.curves(runs, loadPoints); slices.ContainsFunc(load, func(c curve) bool { return len(c.points) > 0 }) {
		specs = append(specs, chartSpec{title: "Load by node" + at, x: "nodes, busiest first", y: "objects served to other nodes", curves: load})
	}
	return specs
}

func timelinePoints(r Run) (points plotter.XYs) {
	var done int64
	for _, span := range r.Timeline {
		done += span.Requests
		points = append(points, plotter.XY{X: float64(done), Y: span.HitRate()})
	}
	return points
}

func loadPoints(r Run) (points plotter.XYs) {
	role := commonestRole(r)
	for _, n := range r.Nodes {
		if n.Role == role && len(r.Nodes) > 1 {
			points = append(points, plotter.XY{Y: float64(servedObjects(n))})
		}
	}
	slices.SortFunc(points, func(a, b plotter.XY) int { return cmp.Compare(b.Y, a.Y) })
	for i := range points {
		points[i].X = float64(i + 1)
	}
	return points
}
