// Package rfc holds the rules of HTTP caching (RFC 9111 and its companions) as
// functions without I/O: what may be stored, for how long, and for whom.
package rfc
