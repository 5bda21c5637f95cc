package metrics

import (
	"cmp"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/coopcache/coopcache"
)

var validName = regexp.MustCompile(`^[a-z][a-z0-9_]*$`)

type collector[S any] struct {
	stats  func() S
	fields []field
}

type field struct {
	index []int
	desc  *prometheus.Desc
	kind  prometheus.ValueType
}

// NewCollector returns a collector that calls stats at each scrape, such as
// NewCollector("array", node.Stats, nil). Labels, which may be nil, tell apart two
// parts of one name.
//
// S is a struct of int64 fields with JSON names, and of structs like it; or an interface
// that always holds the same such struct. In one of your own, tag a gauge `metric:"gauge"`,
// and say what a field means with `help:"..."`. Anything else, or a name that is not in
// lower snake case, is an error that wraps [coopcache.ErrConfig].
func NewCollector[S any](part string, stats func() S, labels prometheus.Labels) (prometheus.Collector, error) {
	if !validName.MatchString(part) || stats == nil {
		return nil, fmt.Errorf("%w: metrics: part %q needs a name in lower snake case, and a function", coopcache.ErrConfig, part)
	}
	t := reflect.TypeFor[S]()
	if t.Kind() == reflect.Interface {
		t = cmp.Or(reflect.TypeOf(stats()), t)
	}
	fields, err := fieldsOf(t, "coopcache_"+part, nil, labels)
	if err != nil {
		return nil, fmt.Errorf("%w: metrics: part %q: %w", coopcache.ErrConfig, part, err)
	}
	return &collector[S]{stats, fields}, nil
}

// Register adds a [NewCollector] without labels to r.
func Register[S any](r prometheus.Registerer, part string, stats func() S) error {
	c, err := NewCollector(part, stats, nil)
	if err != nil {
		return err
	}
	return r.Register(c)
}

func fieldsOf(t reflect.Type, prefix string, path []int, labels prometheus.Labels) (fields []field, err error) {
	if t.Kind() != reflect.Struct {
		return nil, fmt.Errorf("%s has the type %v; want an int64, or a struct of them", prefix, t)
	}
	for f := range t.Fields() {
		name, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		if !f.IsExported() || name == "-" {
			continue
		}
		if !validName.MatchString(name) {
			return nil, fmt.Errorf("field %s of %v has the JSON name %q; want one in lower snake case", f.Name, t, name)
		}
		index, full, kind := slices.Concat(path, f.Index), prefix+"_"+name, prometheus.GaugeValue
		if f.Type.Kind() != reflect.Int64 {
			inner, err := fieldsOf(f.Type, full, index, labels)
			if err != nil {
				return nil, err
			}
			fields = append(fields, inner...)
			continue
		}
		if f.Tag.Get("metric") != "gauge" {
			full, kind = full+"_total", prometheus.CounterValue
		}
		fields = append(fields, field{index, prometheus.NewDesc(full, helpOf(t, f), nil, labels), kind})
	}
	return fields, nil
}

func (c *collector[S]) Describe(out chan<- *prometheus.Desc) {
	for _, f := range c.fields {
		out <- f.desc
	}
}

func (c *collector[S]) Collect(out chan<- prometheus.Metric) {
	stats := reflect.ValueOf(c.stats())
	for _, f := range c.fields {
		m, err := prometheus.NewConstMetric(f.desc, f.kind, float64(stats.FieldByIndex(f.index).Int()))
		if err != nil {
			m = prometheus.NewInvalidMetric(f.desc, err)
		}
		out <- m
	}
}
