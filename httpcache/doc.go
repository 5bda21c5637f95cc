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
// The origin is the handler or RoundTripper that the cache wraps. In the
// repository, docs/http.md describes the cache, and docs/request.md follows a
// request through its code.
package httpcache
