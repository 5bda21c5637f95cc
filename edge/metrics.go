package edge

import (
	"strings"

	"github.com/prometheus/client_golang/prometheus"
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc("coopcache_"+name, help, append([]string{"site"}, labels...), nil)
}

const tierHelp = " The tier is where the body came from: memory, disk, backup, peer, collapsed (another request's fetch), origin, bypass, or none (the node's own error)."

var (
	requestsDesc  = describe("site_requests_total", "Requests that have ended."+tierHelp, "tier")
	bytesDesc     = describe("site_sent_bytes_total", "Bytes of bodies sent to clients, counted as each request ends."+tierHelp, "tier")
	responsesDesc = describe("site_responses_total", "Responses by the class of their status, or none if the request ended without one.", "class")
	latencyDesc   = describe("site_first_byte_seconds", "Time from a request's header to its response's header, for hits and for all others.", "result")

	upDesc             = describe("site_origin_up", "1 while the origin gets its share of requests, and 0 while it is passed over.", "origin")
	originRequestsDesc = describe("site_origin_requests_total", "Requests sent to the origin, apart from health checks.", "origin")
	originErrorsDesc   = describe("site_origin_errors_total", "Requests that the origin did not answer, or answered with 502, 503 or 504.", "origin")
	originRetriesDesc  = describe("site_origin_retries_total", "Requests that failed at this origin and were sent to another.", "origin")

	classNames = [...]string{"none", "1xx", "2xx", "3xx", "4xx", "5xx"}
)

// A siteCollector exports the sites of the table in use. A site without traffic has only its origins' series.
type siteCollector struct{ live *live }

func (siteCollector) Describe(out chan<- *prometheus.Desc) {
	for _, d := range []*prometheus.Desc{requestsDesc, bytesDesc, responsesDesc, latencyDesc, upDesc, originRequestsDesc, originErrorsDesc, originRetriesDesc} {
		out <- d
	}
}

func (c siteCollector) Collect(out chan<- prometheus.Metric) {
	for _, s := range c.live.table.Load().sites {
		stats := s.stats()
		name := strings.ToValidUTF8(s.name, "?")
		emit := func(d *prometheus.Desc, kind prometheus.ValueType, value int64, label string) {
			out <- prometheus.MustNewConstMetric(d, kind, float64(value), name, strings.ToValidUTF8(label, "?"))
		}
		for _, o := range stats.Origins {
			up := int64(0)
			if o.Up {
				up = 1
			}
			emit(upDesc, prometheus.GaugeValue, up, o.URL)
			emit(originRequestsDesc, prometheus.CounterValue, o.Requests, o.URL)
			emit(originErrorsDesc, prometheus.CounterValue, o.Errors, o.URL)
			emit(originRetriesDesc, prometheus.CounterValue, o.Retries, o.URL)
		}
		if len(stats.Tiers) == 0 {
			continue
		}
		for tier, t := range stats.Tiers {
			emit(requestsDesc, prometheus.CounterValue, t.Requests, tier)
			emit(bytesDesc, prometheus.CounterValue, t.Bytes, tier)
		}
		// Every class is there from the start, since rate() cannot see a series' first errors.
		for i, class := range classNames {
			emit(responsesDesc, prometheus.CounterValue, s.traffic.classes[i].Load(), class)
		}
		out <- s.traffic.hitLatency.metric(name, "hit")
		out <- s.traffic.missLatency.metric(name, "miss")
	}
}

func (h *histogram) metric(labels ...string) prometheus.Metric {
	count, below := uint64(0), map[float64]uint64{}
	for i := range h.buckets {
		if count += uint64(h.buckets[i].Load()); i < len(latencyBounds) {
			below[latencyBounds[i].Seconds()] = count
		}
	}
	return prometheus.MustNewConstHistogram(latencyDesc, count, float64(h.sum.Load())/1e9, below, labels...)
}
