// Package dht finds the node that is responsible for a key, among nodes that
// come and go and of which none knows all the others. It follows Pastry
// (Rowstron and Druschel, 2001), with digits of four bits.
//
// Nodes and keys have an [ID] on one circle. The nodes that know each other
// form a ring, and a key's home is the live node of the ring whose ID is
// numerically closest to the key's. A lookup finds the home in about log16(N)
// hops. It carries no value: send that straight to [Route.Home].
//
// A [Node] is a member of a ring, which it joins through a seed: any node that
// is there already. It keeps a leaf set, the nodes nearest to it on either
// side, and a prefix table, which has a node for each way in which an ID can
// first differ from its own. A peer that fails a call is absent until it
// answers again.
//
// A [Client] looks keys up without being a member. It starts at an entry, one
// of the few nodes that it was told of, and learns spares to use when no entry
// answers.
//
// Lookups are iterative: the asker calls every hop itself, and a hop answers
// from its tables without calling anyone. So a timeout always names the node
// that is at fault, and the asker alone decides how long a lookup may go on.
package dht
