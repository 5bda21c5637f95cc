package policy

// A Policy chooses what a store evicts. It belongs to one store, which calls
// it under a lock, so it needs none of its own and must not call the store.
type Policy interface {
	// Add takes in a new entry. The store has already made room for it.
	Add(e *Entry)

	// Hit notes a read of an entry.
	Hit(e *Entry)

	// Remove forgets an entry that was deleted or replaced, or has expired.
	Remove(e *Entry)

	// Evict chooses an entry, forgets it and returns it. The store calls it only
	// while the policy holds at least one.
	Evict() *Entry
}

// An Admitter is a Policy that sees each new entry before the store evicts
// anything for it, and may turn it away.
type Admitter interface {
	Policy

	// Admit reports whether to store e. If so, Add follows.
	Admit(e *Entry) bool
}

// A Factory makes a policy for a store that holds capacity bytes.
type Factory func(capacity int64) Policy

// A Concurrent policy notes reads without the store's lock, so that hits on
// different cores do not queue.
type Concurrent interface {
	Policy

	// ConcurrentHit is called in place of Hit. It may run at the same time as
	// any method, itself included, and on an entry that has just left. So it
	// keeps what it notes of an entry in [Entry.Uses].
	ConcurrentHit(e *Entry)
}
