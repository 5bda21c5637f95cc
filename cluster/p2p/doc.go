// Package p2p lets clients share their caches. A [Client] is a
// [coopcache.Cache] that asks other clients for an object before it loads it.
// A [Scheme] says how it finds out who has the object.
//
// A delegate is a client that holds a copy of an object. An object's keeper is
// the node that answers for it: it grants the lease to load it, and orders its
// writes. In four schemes the keeper is the object's home, the client that
// package dht names for its key. In the other two it is the client's [Proxy].
//
// A hint names a delegate that a client can ask without asking the keeper. A
// notice is a queued word, such as that a delegate has evicted an object. A node
// is busy with an object once it has had [Config.BusyAfter] requests for it in
// about a minute, and then it refers askers to delegates.
//
// # What holds across clients
//
// Among the callers of one client the whole contract of [coopcache.Cache]
// holds. Between clients:
//
//   - There is one load a key among the clients that reach the same keeper. The
//     others wait at the lease's holder, for at most [Config.MaxWait].
//   - A loader's error does not travel. The lease passes to a client that waits.
//   - A Put or Delete takes effect at once at the writer and the keeper. Another
//     client may return the earlier object for up to [Config.MaxAge].
//
// Unless a proxy signs objects, every client is trusted to send true values.
package p2p
