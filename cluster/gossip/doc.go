// Package gossip finds the members of an array by the SWIM protocol, on
// hashicorp/memberlist. A [Group] is a cluster.Membership.
//
// A member that fails, or closes, stays in the list as down for Config.DownTime.
// It keeps its place, so a failure or a restart moves no data. A member that calls
// [Group.Leave] is removed at once. The members tell each other who is down, so a
// newcomer gets the same list.
//
// Each group keeps trying its seeds and the members that are down, so the sides of
// a partition find each other again however long it lasts. Only a seed can bring in
// a stranger: a process that merely has a dead member's address is kept out.
package gossip
