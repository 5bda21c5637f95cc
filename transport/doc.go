// Package transport carries calls between the nodes of a cache.
//
// A node is one [Transport], known to its peers by its address. A call is one
// request and its reply, each a [Message]. A service is one protocol; several
// share a transport, each with its own [Handler].
//
// [Listen] gives a transport over TCP, with TLS 1.3 and mutual authentication
// from a shared secret or a tls.Config. [NewNetwork] gives transports that meet
// in memory, with seeded loss, delay, partitions, crashes and freezes. Both have
// the same limits and errors, so code tested on one runs on the other.
package transport
