// Package tulip places keys as the Tulip proxy array does. It does no I/O.
//
// The hash space is a circle of 2⁶⁴ points. Each member has one zone of it, sized
// by its weight, in the order of the members' IDs. A zone is cut into two
// subsets. Its member is the primary of both, and the secondary of each is the
// neighbour on that side. So one hash finds both copies, and when a member is
// down its two neighbours each answer for the half that they already hold.
//
// A standard join, like a removal, divides the whole circle again. A simple join
// (see [WithFounders]) takes the newcomer's zone from its two neighbours alone.
// Either way a [Layout] depends only on the set of members and the options, never
// on the order of events. [Plan] turns a change into steps, each of which copies
// data to one member.
//
// Placement is the same on every architecture and in every release: keys are
// hashed with XXH3-64, and zones are sized in exact arithmetic.
package tulip
