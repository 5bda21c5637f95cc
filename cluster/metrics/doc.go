// Package metrics exports the Stats of any part of the library to Prometheus: a
// node, a gossip group, a store, a transport, an HTTP cache, a station. It is a
// package of its own, so that only those who import it link Prometheus.
//
// Each field becomes coopcache_<part>_<JSON name>. One that tells the state now is a
// gauge; the others are counters, and end in _total.
package metrics
