// Package httpcache is a shared HTTP cache (RFC 9111) over any
// [coopcache.Cache], as middleware and as an [net/http.RoundTripper].
//
//	memory, err := store.NewMemory(store.Config{MaxBytes: 256 << 20})
//	...
//	http.ListenAndServe(addr, httpcache.Handler(memory, proxy))
//
// It keeps all that it knows in the store. So caches that share a store, such
// as the members of an array, share their responses, their fetches and their
// purges. Every response says what happened in Cache-Status (RFC 9211).
//
// # Words
//
// The origin is the handler or RoundTripper that the cache wraps.
//
// A record is what the store holds under a URL: a response, an index or a pass
// marker. A small response holds its body. A larger body is cut into chunks,
// whose keys belong to that response alone.
//
// An index stands for a URL whose responses vary by request. Each of those is
// a variant, and can be reached only through the index.
//
// A pass marker says that the URL's last response could not be shared, so that
// its requests need not wait for one another.
//
// A tag is a name in a response's Surrogate-Key or Cache-Tag field. Its marker
// holds a random token, and a response lives only as long as that token does.
//
// A flight is one request to the origin for a record. The client that caused it
// is its leader. A fill is a body on its way from the origin to the store and
// to any number of clients. A repair fetches chunks that the store has lost.
package httpcache
