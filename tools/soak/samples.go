//go:build linux

package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// A sample is the metrics of one process that have no labels.
type sample map[string]float64

func parseSample(page string) sample {
	s := sample{}
	for line := range strings.Lines(page) {
		name, text, _ := strings.Cut(strings.TrimSpace(line), " ")
		if value, err := strconv.ParseFloat(text, 64); err == nil && !strings.Contains(name, "{") {
			s[name] = value
		}
	}
	return s
}

// A history is each process's samples, oldest first.
type history map[*process][]sample

func (h history) series(p *process, metric string) (values []float64) {
	for _, s := range h[p] {
		if value, ok := s[metric]; ok {
			values = append(values, value)
		}
	}
	return values
}

// rise is how much a counter grew.
func (h history) rise(p *process, metric string) float64 {
	series := h.series(p, metric)
	if len(series) == 0 {
		return 0
	}
	return series[len(series)-1] - series[0]
}

func (h history) hitsPerCPU(p *process) float64 {
	return h.rise(p, "coopcache_http_hits_total") / h.rise(p, "process_cpu_seconds_total")
}

// watch samples the processes each second until ctx ends, and copies the samples to log.
func watch(ctx context.Context, processes []*process, log io.Writer) (history, error) {
	h := history{}
	for sleep(ctx, time.Second) {
		for _, p := range processes {
			page, err := p.admin(context.WithoutCancel(ctx), http.MethodGet, "/metrics")
			if err != nil {
				return nil, p.failure("gave no metrics: " + err.Error())
			}
			s := parseSample(page)
			h[p] = append(h[p], s)
			if text, err := json.Marshal(s); err == nil {
				fmt.Fprintf(log, `{"time":%d,"process":%q,"metrics":%s}`+"\n", time.Now().Unix(), p.name, text)
			}
		}
	}
	return h, nil
}
