// Package admin is a cache node's API for its operator: /healthz, /status, /metrics,
// and a live status page at /. An [API] is a handler, so it can stand beside a proxy of your own.
package admin
