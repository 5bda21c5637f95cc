// Package campaign tests the whole stack under seeded faults: HTTP caches over an
// array whose members have memory, a disk and a client cluster.
//
//	go test ./internal/campaign -run Survives -seeds 1-5000 -timeout 2h
//	go test ./internal/campaign -run Survives -seeds 42 -transcript 42.txt
//
// The tests build themselves a second time, with the library put under package
// sched by an overlay, and run there. See docs/consistency.md.
package campaign
