package trace

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"github.com/coopcache/coopcache"
)

// The limits of a [Model].
const (
	MaxObjects  = 50_000_000 // a generator keeps 8 bytes for each
	MaxEmbedded = 1000
)

// A Model describes a generated workload. Each request picks an object by
// Zipf's law, and a client uniformly.
type Model struct {
	Requests int64   // default 100,000
	Objects  int     // objects to pick from, or pages if Embedded is set; default 10,000
	Exponent float64 // rank r is picked in proportion to r^-Exponent; any number above 0, default 0.8
	Clients  int     // default 100
	Rate     float64 // requests a second, evenly spaced; default 100
	Seed     uint64  // zero is a seed like any other

	// Sizes are log-normal, fixed for an object, and independent of its rank.
	Size       int64   // the median in bytes; default 8 KiB
	SizeSpread float64 // the deviation of the size's logarithm; default 0, all alike. The web is near 1.5.

	// Embedded makes each object a page with, on average, this many objects in
	// its directory, which the same client requests right after it. Default 0.
	Embedded int

	// ShiftEvery changes the popular set: after each run of this many requests,
	// every rank stands for an object not seen before. Default 0, never.
	ShiftEvery int64

	Crowds []Crowd
}

// A Crowd is a flash crowd: for a while, one new object takes a share of the requests.
type Crowd struct {
	Start  int64   // the requests before it
	Length int64   // the requests that it lasts, its own and others
	Share  float64 // above 0, at most 1
	Size   int64   // the object's; default is the model's Size
}

// generatedStart is the time of a generator's first request.
var generatedStart = time.Date(2000, time.January, 1, 0, 0, 0, 0, time.UTC)

// A Generator is the [Source] of a [Model].
type Generator struct {
	model      Model
	rand       *rand.Rand
	cumulative []float64 // of the ranks' weights
	sent       int64

	// The page being fetched.
	page, client    int64
	part, partCount int

	// traits is seeded anew for each object, so that what it draws needs no table.
	traits     *rand.Rand
	traitsSeed *rand.PCG
}

// Generate returns the source of a model's requests.
func Generate(m Model) (*Generator, error) {
	m = m.withDefaults()
	if err := m.check(); err != nil {
		return nil, fmt.Errorf("%w: %w", coopcache.ErrConfig, err)
	}
	g := &Generator{
		model:      m,
		rand:       rand.New(rand.NewPCG(m.Seed, 0x7a697066)),
		cumulative: make([]float64, m.Objects),
		traitsSeed: new(rand.PCG),
	}
	g.traits = rand.New(g.traitsSeed)
	sum := 0.0
	for i := range g.cumulative {
		sum += math.Pow(float64(i+1), -m.Exponent)
		g.cumulative[i] = sum
	}
	return g, nil
}

func (m Model) withDefaults() Model {
	m.Requests = cmp.Or(m.Requests, 100_000)
	m.Objects = cmp.Or(m.Objects, 10_000)
	m.Exponent = cmp.Or(m.Exponent, 0.8)
	m.Clients = cmp.Or(m.Clients, 100)
	m.Rate = cmp.Or(m.Rate, 100)
	m.Size = cmp.Or(m.Size, 8<<10)
	m.Crowds = slices.Clone(m.Crowds)
	return m
}

func (m Model) check() error {
	const century = 100 * 365 * 24 * 3600
	switch {
	case m.Requests < 0:
		return fmt.Errorf("%d requests; want at least 1", m.Requests)
	case m.Objects < 0 || m.Objects > MaxObjects:
		return fmt.Errorf("%d objects; want 1 to %d", m.Objects, MaxObjects)
	case !(m.Exponent > 0) || math.IsInf(m.Exponent, 0):
		return fmt.Errorf("a Zipf exponent of %v; want a finite number above 0", m.Exponent)
	case m.Clients < 0:
		return fmt.Errorf("%d clients; want at least 1", m.Clients)
	case !(m.Rate > 0) || float64(m.Requests)/m.Rate > century:
		return fmt.Errorf("a rate of %v a second; want one above 0 that ends the trace within a century", m.Rate)
	case m.Size < 0 || m.Size > MaxObjectSize:
		return fmt.Errorf("an object size of %d; want 1 byte to 1 TiB", m.Size)
	case !(m.SizeSpread >= 0 && m.SizeSpread <= 10):
		return fmt.Errorf("a size spread of %v; want 0 to 10", m.SizeSpread)
	case m.Embedded < 0 || m.Embedded > MaxEmbedded:
		return fmt.Errorf("%d embedded objects a page; want 0 to %d", m.Embedded, MaxEmbedded)
	case m.ShiftEvery < 0:
		return fmt.Errorf("a shift every %d requests; want 0 or more", m.ShiftEvery)
	}
	for i, c := range m.Crowds {
		if c.Start < 0 || c.Start >= m.Requests || c.Length <= 0 || !(c.Share > 0 && c.Share <= 1) || c.Size < 0 || c.Size > MaxObjectSize {
			return fmt.Errorf("crowd %d is %+v; want a start within the %d requests, a length above 0, a share in (0, 1] and a size up to 1 TiB", i+1, c, m.Requests)
		}
	}
	return nil
}

// Next returns the next request, or [io.EOF] after the last.
func (g *Generator) Next() (Request, error) {
	if g.sent >= g.model.Requests {
		return Request{}, io.EOF
	}
	req, ok := g.crowdRequest()
	if !ok {
		req = g.pageRequest()
	}
	req.Time = generatedStart.Add(time.Duration(float64(g.sent) * float64(time.Second) / g.model.Rate))
	g.sent++
	return req, nil
}

// Key returns the key of the object or page of a rank, from 1, before any shift.
func (g *Generator) Key(rank int) string { return objectKey(int64(rank), 0) }

// CrowdKey returns the key that the model's i-th crowd asks for, from 0.
func (g *Generator) CrowdKey(i int) string { return "http://news.example/flash/" + strconv.Itoa(i) }

func (g *Generator) crowdRequest() (Request, bool) {
	for i, c := range g.model.Crowds {
		if g.sent >= c.Start && g.sent-c.Start < c.Length && g.rand.Float64() < c.Share {
			return Request{Client: clientName(g.pickClient()), Key: g.CrowdKey(i), Size: cmp.Or(c.Size, g.model.Size)}, true
		}
	}
	return Request{}, false
}

func (g *Generator) pageRequest() Request {
	if g.part == g.partCount {
		g.page, g.client = g.pickPage(), g.pickClient()
		g.part, g.partCount = 0, 1+g.traitsOf(g.page, -1).IntN(2*g.model.Embedded+1)
	}
	size := float64(g.model.Size) * math.Exp(g.model.SizeSpread*g.traitsOf(g.page, g.part).NormFloat64())
	req := Request{Client: clientName(g.client), Key: objectKey(g.page, g.part), Size: int64(min(max(size, 1), MaxObjectSize))}
	g.part++
	return req
}

func (g *Generator) pickClient() int64 { return 1 + g.rand.Int64N(int64(g.model.Clients)) }

func (g *Generator) pickPage() int64 {
	i, _ := slices.BinarySearch(g.cumulative, g.rand.Float64()*g.cumulative[len(g.cumulative)-1])
	page := int64(i) + 1
	if g.model.ShiftEvery > 0 {
		page += g.sent / g.model.ShiftEvery * int64(g.model.Objects)
	}
	return page
}

// traitsOf returns random numbers that depend only on the seed and the object.
func (g *Generator) traitsOf(page int64, part int) *rand.Rand {
	const odd = 0x9e3779b97f4a7c15 // spreads neighbouring numbers over the whole state
	g.traitsSeed.Seed(g.model.Seed+uint64(part)*odd, uint64(page)*odd)
	return g.traits
}

func clientName(n int64) string { return "c" + strconv.FormatInt(n, 10) }

// objectKey spreads pages over hosts, each in a directory that it shares with its parts.
func objectKey(page int64, part int) string {
	const hosts = 997
	b := append(make([]byte, 0, 64), "http://s"...)
	b = append(strconv.AppendInt(b, page%hosts, 10), ".example/"...)
	b = append(strconv.AppendInt(b, page, 10), '/')
	if part > 0 {
		b = append(strconv.AppendInt(b, int64(part), 10), ".png"...)
	}
	return string(b)
}
