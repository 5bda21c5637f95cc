package main

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"fmt"
	"html/template"
	"image/color"
	"math"
	"slices"
	"strings"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// A simChart is a picture in the report. It is an image of its own, so nothing in it can run.
type simChart struct {
	Title string
	Image template.URL
	Key   []simChartKey
}

// A simChartKey names one curve. The key is text under the picture, where it hides no curve.
type simChartKey struct{ Name, Color, Mark string }

// A chartSpec is what to draw.
type chartSpec struct {
	title, x, y string
	curves      []curve
	marks       bool        // draw each point
	sizes       []plot.Tick // if set, the x axis is log2 of a size
	bound       float64     // if set, the infinite cache's rate
}

type curve struct {
	name   string
	points plotter.XYs
}

func simCharts(runs []*simRun) (charts []simChart, err error) {
	specs := []chartSpec{
		sizeChart("Hit rate", runs, runs[0].InfiniteHitRate, func(r *simRun) float64 { return r.HitRate }),
		sizeChart("Byte hit rate", runs, runs[0].InfiniteByteHitRate, func(r *simRun) float64 { return r.ByteHitRate }),
	}
	// The rest show one size: the smallest, at which a scheme has most to do.
	size := slices.MinFunc(runs, func(a, b *simRun) int { return cmp.Compare(a.MaxBytes, b.MaxBytes) }).MaxBytes
	over := chartSpec{title: "Hit rate along the trace, at " + bytesText(size), x: "requests", y: "hit rate"}
	load := chartSpec{title: "Load by node, at " + bytesText(size), x: "nodes, busiest first", y: "objects served to other nodes"}
	for _, r := range runs {
		if r.MaxBytes == size {
			over.curves = append(over.curves, curve{r.seriesName(), timelinePoints(r)})
			load.curves = append(load.curves, curve{r.seriesName(), loadPoints(r)})
		}
	}
	specs = append(specs, over)
	if slices.ContainsFunc(load.curves, func(c curve) bool { return len(c.points) > 0 }) {
		specs = append(specs, load)
	}
	for _, spec := range specs {
		chart, err := spec.draw()
		if err != nil {
			return nil, fmt.Errorf("drawing %q: %w", spec.title, err)
		}
		charts = append(charts, chart)
	}
	return charts, nil
}

func (r *simRun) seriesName() string { return r.label + " " + r.Policy }

func sizeChart(title string, runs []*simRun, bound float64, rate func(*simRun) float64) chartSpec {
	spec := chartSpec{title: title + " by size", x: "cache size", y: strings.ToLower(title), marks: true, bound: bound}
	for _, r := range runs {
		if n := len(spec.curves); n == 0 || spec.curves[n-1].name != r.seriesName() {
			spec.curves = append(spec.curves, curve{name: r.seriesName()})
		}
		c, x := &spec.curves[len(spec.curves)-1], math.Log2(float64(r.MaxBytes))
		c.points = append(c.points, plotter.XY{X: x, Y: rate(r)})
		slices.SortFunc(c.points, func(a, b plotter.XY) int { return cmp.Compare(a.X, b.X) })
		if len(spec.curves) == 1 {
			spec.sizes = append(spec.sizes, plot.Tick{Value: x, Label: bytesText(r.MaxBytes)})
		}
	}
	return spec
}

func timelinePoints(r *simRun) (points plotter.XYs) {
	var done int64
	for _, span := range r.Timeline {
		done += span.Requests
		points = append(points, plotter.XY{X: float64(done), Y: span.HitRate()})
	}
	return points
}

func loadPoints(r *simRun) (points plotter.XYs) {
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

// curveStyle gives each of 40 curves its own pair of colour and mark. The
// colours are Okabe and Ito's, which colour-blind readers can tell apart, with grey for their yellow.
func curveStyle(i int) (c color.RGBA, glyph draw.GlyphDrawer, mark string) {
	rgb := []uint32{0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x56b4e9, 0x000000, 0x888888}[i%8]
	glyphs := []draw.GlyphDrawer{draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.RingGlyph{}, draw.SquareGlyph{}}
	return color.RGBA{R: uint8(rgb >> 16), G: uint8(rgb >> 8), B: uint8(rgb), A: 0xff}, glyphs[i%5], []string{"●", "■", "▲", "○", "□"}[i%5]
}

func (s chartSpec) draw() (simChart, error) {
	chart, p := simChart{Title: s.title}, s.axes()
	for i, c := range s.curves {
		if len(c.points) == 0 {
			continue
		}
		line, marks, err := plotter.NewLinePoints(c.points)
		if err != nil {
			return chart, err
		}
		rgb, glyph, mark := curveStyle(i)
		line.Color, marks.Color, marks.Shape = rgb, rgb, glyph
		if p.Add(line); s.marks || len(c.points) == 1 {
			p.Add(marks)
		}
		chart.Key = append(chart.Key, simChartKey{c.name, fmt.Sprintf("#%02x%02x%02x", rgb.R, rgb.G, rgb.B), mark})
	}
	if s.bound > 0 {
		bound := plotter.NewFunction(func(float64) float64 { return s.bound })
		bound.Samples, bound.Dashes = 2, []vg.Length{4, 3}
		p.Add(bound)
		chart.Key = append(chart.Key, simChartKey{"infinite cache", "#000000", "- -"})
	}
	p.Y.Min, p.Y.Max = 0, cmp.Or(1.05*max(p.Y.Max, s.bound), 1)
	if s.sizes != nil {
		p.X.Min, p.X.Max = p.X.Min-0.3, p.X.Max+0.3
	}
	canvas := vgsvg.New(440, 260)
	p.Draw(draw.New(canvas))
	var svg bytes.Buffer
	_, err := canvas.WriteTo(&svg)
	chart.Image = template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg.Bytes()))
	return chart, err
}

func (s chartSpec) axes() *plot.Plot {
	p := plot.New()
	p.X.Label.Text, p.Y.Label.Text = s.x, s.y
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font.Variant, axis.Tick.Label.Font.Variant = "Sans", "Sans"
	}
	if s.sizes != nil {
		p.X.Tick.Marker = plot.ConstantTicks(s.sizes)
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 0xe4}, color.Gray{Y: 0xe4}
	p.Add(grid)
	return p
}
