package coopcache

// A Member is one of the nodes among which a [Placer] divides keys.
type Member struct {
	ID     string  // stable name; placement hashes this, never Addr
	Addr   string  // where to reach it
	Weight float64 // relative capacity; 0 means 1
	Down   bool    // keeps its place but owns nothing
}

// A Placer maps keys to members. It is immutable, so it is safe for concurrent
// use; a change of members builds a new one.
type Placer interface {
	// Owner returns the ID of the member that owns key, or "" when none is up.
	Owner(key string) string

	// AppendOwners appends the IDs of up to n distinct members that are up,
	// best first. The first is the key's owner.
	AppendOwners(dst []string, key string, n int) []string
}
