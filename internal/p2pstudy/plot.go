package main

import (
	"errors"
	"image/color"
	"math"
	"path/filepath"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/vg"
)

type series struct {
	name string
	runs []measurement
}

func drawPaper(folder string, directory, hybrid, popular []measurement) error {
	seeds := float64(len(popular))
	return errors.Join(
		draw(filepath.Join(folder, "p2p-home-requests.svg"), "requests that reach the home, an object",
			func(t tally, ranks int) float64 { return float64(t.AtHome) / float64(ranks) / seeds },
			series{"hybrid", hybrid}, series{"popular", popular}),
		draw(filepath.Join(folder, "p2p-delegate-load.svg"), "coefficient of variation of delegates' loads",
			func(t tally, _ int) float64 { return t.meanVariation() },
			series{"directory", directory}, series{"popular", popular}),
	)
}

// draw plots a measure by rank, for a baseline and for the popular directory.
func draw(path, label string, measure func(t tally, ranks int) float64, baseline, popular series) error {
	p := plot.New()
	p.X.Label.Text, p.Y.Label.Text = "rank of the object", label
	p.X.Scale, p.X.Tick.Marker = plot.LogScale{}, plot.LogTicks{Prec: -1}
	for _, style := range []*font.Font{&p.X.Label.TextStyle.Font, &p.Y.Label.TextStyle.Font, &p.X.Tick.Label.Font, &p.Y.Tick.Label.Font, &p.Legend.TextStyle.Font} {
		style.Variant = "Sans"
	}
	p.Legend.Top, p.Y.Min = true, 0
	for i, s := range []series{baseline, popular} {
		line, err := plotter.NewLine(byRank(s.runs, measure))
		if err != nil {
			return err
		}
		if line.Width, line.Color = vg.Points(1.5), (color.RGBA{R: 0, G: 114, B: 178, A: 255}); i == 0 {
			line.Color, line.Dashes = color.RGBA{R: 213, G: 94, A: 255}, []vg.Length{5, 3}
		}
		p.Add(line)
		p.Legend.Add(s.name, line)
	}
	p.Y.Max *= 1.2 // room for the legend
	return p.Save(6.5*vg.Inch, 3.6*vg.Inch, path)
}

// byRank averages over bands of ranks that widen by a fifth.
func byRank(runs []measurement, measure func(tally, int) float64) (points plotter.XYs) {
	for first, ranks := 1, len(runs[0].ByRank); first <= ranks; {
		last := min(first+first/5, ranks)
		if y := measure(sum(runs, first, last), last-first+1); !math.IsNaN(y) {
			points = append(points, plotter.XY{X: math.Sqrt(float64(first * last)), Y: y})
		}
		first = last + 1
	}
	return points
}
