// Package icp speaks version 2 of the Internet Cache Protocol (RFC 2186), so
// that a cache can join a mesh of Squid proxies.
//
// A sibling is another cache that may be asked for what it holds, and never to
// fetch anything. A cache that misses sends its siblings a query, one UDP
// datagram with the URL. It then asks the first that replies with a hit for the
// response, by HTTP, and otherwise goes to the origin.
//
// A [Client] does the asking, as an [net/http.RoundTripper]. A [Responder]
// answers the queries of its peers, the hosts on its list.
//
// ICP has neither authentication nor encryption, and a sibling's response is
// believed. Use it among caches and on networks that you trust. A purge does
// not reach siblings, which may hand the purged response back.
package icp
