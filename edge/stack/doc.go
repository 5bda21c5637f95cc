// Package stack opens the stores of a cache node as one [coopcache.Cache]: memory, and
// as configured a disk, the stations of a client cluster, and an array of other nodes.
//
// Package edge builds its HTTP cache on a [Stack]. Use this package alone to put the
// same stores under a proxy of your own.
package stack
