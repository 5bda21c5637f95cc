// Package balance lets HTTP clients spread their own requests over caches of
// unequal capacity, with no DNS and no balancer in the path. It follows 2HRCS,
// from Park and Chong's "Development for a Simple Client-based Distributed Web
// Caching System".
//
// A URL hashes to one of 1,000 slots, the paper's virtual caches. A slot's home is
// the cache that a [hashring.Ring] gives it. A cache's capacity is the requests a
// second that it can serve, its load is those that it gets, and its utilisation is
// load over capacity. Its hot slots each bring it twice the mean of its slots in
// use, or a quarter of its requests.
//
//   - A [Meter], the paper's Proxy Helper, wraps each cache's handler. It counts
//     requests and reports a [Flag] and the hot slots.
//   - A [Directory], the paper's CP Helper, gathers the reports and publishes a
//     [Table]: the caches, and a [Route] for each slot that is away from home.
//   - A [Router] is the client's [net/http.RoundTripper]. It follows the table,
//     passes over dead caches, and keeps its last table while the directory is gone.
//
// Hard balancing moves all hot slots off a cache that is High. Soft balancing moves
// the hottest slot of a cache that is busier than the rest to the least loaded.
// Neither fills the receiver: a slot that fits nowhere whole is split, and each
// request draws its cache by lot. Slots go home when there is room.
//
// In the paper each client chooses its own moves, so all choose the same Low cache.
// Here the directory plans them once, from the demand for each slot summed over all
// caches. That sum does not depend on the routes, so late reports and stale clients
// do not make the plan swing.
//
// Routers send requests wherever the table says. Keep the directory and the caches
// on a network that you trust, or reach them over https.
package balance
