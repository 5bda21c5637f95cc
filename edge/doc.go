// Package edge is a whole CDN node: a hardened HTTP server, a cache over memory, a disk
// and an array of other nodes, the origins behind it, and an admin port. The command
// "coopcache serve" is this package with flags.
//
//	node, err := edge.Open(edge.Config{Listen: ":8080", Origin: "http://127.0.0.1:3000"})
//	...
//	err = node.Run(ctx) // serves until ctx ends, and then stops in the right order
//
// Each sub-package is usable alone: stack opens the stores, server bounds what clients
// can hold, forward guards a forward proxy, accesslog logs requests, and admin is the
// operator's API.
package edge
