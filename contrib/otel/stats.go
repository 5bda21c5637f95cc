package otelcache

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"strings"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"

	"github.com/coopcache/coopcache"
)

// Observe reports each field of a Stats struct as the metric coopcache.PART.FIELD, until the
// registration is ended: Observe(in, "array", node.Stats). Attributes tell apart two parts of one name.
//
// S is a struct of int64 fields with JSON names, and of structs like it. Anything else
// is an error that wraps [coopcache.ErrConfig].
func Observe[S any](in *Instruments, part string, stats func() S, attrs ...attribute.KeyValue) (metric.Registration, error) {
	fields, err := in.fieldsOf(reflect.TypeFor[S](), system+"."+part, nil)
	if err != nil {
		return nil, fmt.Errorf("%w: otelcache: part %q: %w", coopcache.ErrConfig, part, err)
	}
	instruments := make([]metric.Observable, len(fields))
	for i, f := range fields {
		instruments[i] = f.instrument
	}
	set := metric.WithAttributes(attrs...)
	return in.meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		now := reflect.ValueOf(stats())
		for _, f := range fields {
			o.ObserveInt64(f.instrument, now.FieldByIndex(f.index).Int(), set)
		}
		return nil
	}, instruments...)
}

type field struct {
	index      []int
	instrument metric.Int64Observable
}

func (in *Instruments) fieldsOf(t reflect.Type, prefix string, path []int) (fields []field, err error) {
	if t.Kind() != reflect.Struct {
		return nil, fmt.Errorf("%s has the type %v; want an int64, or a struct of them", prefix, t)
	}
	for f := range t.Fields() {
		key, _, _ := strings.Cut(f.Tag.Get("json"), ",")
		if !f.IsExported() || key == "-" {
			continue
		}
		name, unit := prefix+"."+key, ""
		if strings.Contains(key, "bytes") {
			unit = "By"
		}
		found := []field{{index: slices.Concat(path, f.Index)}}
		switch {
		case key == "":
			err = fmt.Errorf("field %s of %v has no JSON name", f.Name, t)
		case f.Type.Kind() != reflect.Int64:
			found, err = in.fieldsOf(f.Type, name, found[0].index)
		case f.Tag.Get("metric") == "gauge":
			found[0].instrument, err = in.meter.Int64ObservableGauge(name, metric.WithUnit(unit))
		default:
			found[0].instrument, err = in.meter.Int64ObservableCounter(name, metric.WithUnit(unit))
		}
		if err != nil {
			return nil, err
		}
		fields = append(fields, found...)
	}
	return fields, nil
}
