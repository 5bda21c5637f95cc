package report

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

	"github.com/dustin/go-humanize"
	"gonum.org/v1/plot"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// A chart is a picture on the page. It is an image of its own, so nothing in it can run.
type chart struct {
	Title string
	Image template.URL
	Key   []chartKey
}

// A chartKey names one curve. The key is text under the picture, where it hides no curve.
type chartKey struct{ Name, Color, Mark string }

// curveColor gives each of MaxRuns curves its own colour. The first seven are Okabe and
// Ito's, which colour-blind readers can tell apart.
func curveColor(i int) color.RGBA {
	chosen := []uint32{0x0072b2, 0xd55e00, 0x009e73, 0xcc79a7, 0xe69f00, 0x000000, 0x56b4e9, 0x7b3fb5, 0x8a8a00, 0xe0115f, 0x7a4a1e, 0x8c8c8c}
	if i < len(chosen) {
		return color.RGBA{R: uint8(chosen[i] >> 16), G: uint8(chosen[i] >> 8), B: uint8(chosen[i]), A: 0xff}
	}
	// Each channel steps round its own prime, so no three values come twice.
	return color.RGBA{R: uint8(20 + i*71%191), G: uint8(20 + i*113%181), B: uint8(20 + i*53%199), A: 0xff}
}

func curveMark(i int) (glyph draw.GlyphDrawer, text string) {
	glyphs := []draw.GlyphDrawer{draw.CircleGlyph{}, draw.BoxGlyph{}, draw.PyramidGlyph{}, draw.RingGlyph{}, draw.SquareGlyph{}}
	return glyphs[i%5], []string{"●", "■", "▲", "○", "□"}[i%5]
}

func (s chartSpec) draw() (chart, error) {
	c, p := chart{Title: s.title}, s.axes()
	for i, curve := range s.curves {
		if len(curve.points) == 0 {
			continue
		}
		line, marks, err := plotter.NewLinePoints(curve.points)
		if err != nil {
			return c, err
		}
		rgb, mark := curveColor(i), "━"
		line.Color, marks.Color, marks.Radius = rgb, rgb, 2
		if p.Add(line); s.bySize || len(curve.points) == 1 {
			marks.Shape, mark = curveMark(i)
			p.Add(marks)
		}
		c.Key = append(c.Key, chartKey{curve.name, fmt.Sprintf("#%02x%02x%02x", rgb.R, rgb.G, rgb.B), mark})
	}
	p.Y.Min, p.Y.Max = 0, cmp.Or(1.05*max(p.Y.Max, s.bound), 1)
	c.Key = append(c.Key, s.addGuides(p)...)

	canvas := vgsvg.New(440, 250)
	p.Draw(draw.New(canvas))
	var svg bytes.Buffer
	_, err := canvas.WriteTo(&svg)
	c.Image = template.URL("data:image/svg+xml;base64," + base64.StdEncoding.EncodeToString(svg.Bytes()))
	return c, err
}

// addGuides draws the advised size and the bound, and sets the range of a chart by size.
func (s chartSpec) addGuides(p *plot.Plot) (key []chartKey) {
	guide := func(name, mark string, dashes []vg.Length, ends ...plotter.XY) {
		p.Add(&plotter.Line{XYs: ends, LineStyle: draw.LineStyle{Color: color.Gray{Y: 0x55}, Width: 0.8, Dashes: dashes}})
		key = append(key, chartKey{name, "#555555", mark})
	}
	if x := math.Log2(float64(s.advised)); s.advised > 0 {
		name := fmt.Sprintf("%s: %d%% of that, in one %s cache", bytesText(s.advised), headlinePercent, defaultPolicy)
		guide(name, "┊", []vg.Length{1, 2}, plotter.XY{X: x}, plotter.XY{X: x, Y: p.Y.Max})
	}
	if s.bySize {
		p.X.Min, p.X.Max = math.Floor(p.X.Min)-0.3, math.Ceil(p.X.Max)+0.3
	} else {
		p.X.Max *= 1.05 // room for the last label
	}
	if s.bound > 0 {
		guide("the best possible: "+shareText(s.bound), "╌", []vg.Length{4, 3}, plotter.XY{X: p.X.Min, Y: s.bound}, plotter.XY{X: p.X.Max, Y: s.bound})
	}
	slices.Reverse(key)
	return key
}

func (s chartSpec) axes() *plot.Plot {
	p := plot.New()
	p.X.Label.Text, p.Y.Label.Text = s.x, s.y
	for _, axis := range []*plot.Axis{&p.X, &p.Y} {
		axis.Label.TextStyle.Font.Variant, axis.Tick.Label.Font.Variant = "Sans", "Sans"
		axis.Label.TextStyle.Font.Size, axis.Tick.Label.Font.Size, axis.Label.Padding = 10, 9, 4
		axis.Tick.Marker = roundTicks(1, func(n float64) string { return humanize.Comma(int64(math.Round(n))) })
	}
	if s.bySize {
		p.X.Tick.Marker = plot.TickerFunc(sizeTicks)
	}
	if s.rates {
		p.Y.Tick.Marker = roundTicks(1e-6, func(rate float64) string { return fmt.Sprintf("%.3g%%", 100*rate) })
	}
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = color.Gray{Y: 0xe4}, color.Gray{Y: 0xe4}
	p.Add(grid)
	return p
}

// maxTicks is as many labels as fit side by side.
const maxTicks = 7

// roundTicks are 1, 2 or 5 times a power of ten apart, and at least that of least.
func roundTicks(least float64, label func(float64) string) plot.TickerFunc {
	return func(low, high float64) (ticks []plot.Tick) {
		step := least
		for i := 0; (high-low)/step > maxTicks; i++ {
			step *= []float64{2, 2.5, 2}[i%3]
		}
		for n := math.Ceil(low / step); n*step <= high; n++ {
			ticks = append(ticks, plot.Tick{Value: n * step, Label: label(math.Abs(n) * step)})
		}
		return ticks
	}
}

// sizeTicks are powers of two.
func sizeTicks(low, high float64) (ticks []plot.Tick) {
	every := int(math.Ceil((high - low) / maxTicks))
	for power := max(int(math.Ceil(low)), 0); float64(power) <= min(high, 62); power++ {
		tick := plot.Tick{Value: float64(power)}
		if power%every == 0 {
			tick.Label = strings.Replace(bytesText(1<<power), ".0", "", 1)
		}
		ticks = append(ticks, tick)
	}
	return ticks
}
