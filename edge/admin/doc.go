// Package admin is a cache node's API for its operator: /healthz, /status, /metrics,
// a live status page at /, and with a [Purger], /purge. An [API] is a handler, so it can stand beside a proxy of your own.
package admin
