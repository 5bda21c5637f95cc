// Package report replays a workload for many policies, sizes and topologies,
// finds how large a cache it needs, and writes what came out as text, JSON or one
// HTML page. It is all that "coopcache sim" does once a log is read.
//
// To see a policy of your own beside the library's:
//
//	policies := append(report.Policies(), report.Policy{Name: "mine", New: Mine})
//	r, err := report.Sweep(ctx, workload, report.Config{Policies: policies})
//	...
//	err = r.WriteHTML(ctx, file)
package report
