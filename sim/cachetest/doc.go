// Package cachetest helps to test caches, and code that uses them, with no
// network and no waiting.
//
// [Replay] shows what a policy evicts. [NewClientCluster] starts a proxy and its
// stations, with faults on demand. A [Clock] moves only when told to, and an
// [Origin] counts its loads.
//
// [TestPolicy], [TestStore], [TestCache] and [TestPlacer] are conformance suites:
// each checks an implementation of your own against its interface's contract.
// Like testing/fstest, they return an error that lists each broken rule. A panic
// or a hang of 30 seconds is a broken rule too. Run them under the race detector.
package cachetest
