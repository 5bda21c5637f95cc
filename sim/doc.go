// Package sim replays a trace through the library's own stores and protocols,
// on an in-memory network and a virtual clock.
//
// [Load] reads a trace once into a [Workload]. [Run] replays it through a
// [Scheme], which is a topology of nodes, and returns a [Result]. A run takes one
// goroutine, so the same workload and [Config] give the same result anywhere,
// and several runs may share a workload at once. Package report makes many runs,
// and says how large a cache a workload needs.
//
// The model:
//
//   - Requests are made one at a time, at their times in the trace. The clock
//     never goes back, and a request's latency does not move it.
//   - An object keeps the size that it had when first seen, and never expires.
//     Its value is an 8-byte stub that stores and the network weigh as that size.
//   - Caches start empty. A hit is any request that did not reach the origin.
//   - Queued work, such as a backup, is finished between one request and the next.
//   - Periodic work, such as a probe, is a node's step. Nodes take steps in
//     turn, each at most one a virtual second. So that a trace of months costs
//     what its requests cost, steps are also rationed: see [Config.StepEvery].
//   - An [Event] changes the nodes or the network between two requests. A
//     request whose own node is down goes to the origin.
package sim
