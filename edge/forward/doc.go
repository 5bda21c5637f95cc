// Package forward is the part of a forward proxy that is not a cache: who may
// use it, where it may connect, CONNECT tunnels, and loop detection.
package forward
