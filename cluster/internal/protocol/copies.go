package protocol

import "time"

// Offer asks for a ticket to send copies with, and which of Keys are wanted.
type Offer struct{ Keys []string }

// A Ticket is a moment of the receiver's run. A copy that comes with it was vouched for after that.
type Ticket struct {
	Life uint64
	At   time.Duration
}

// Offered is the reply to Offer.
type Offered struct {
	Status Kind
	Ticket Ticket
	Wanted []uint64 // indexes of the keys
}

// Copy hands an object to another of its owners. The reply is OK or Retry.
type Copy struct {
	Key string
	Held
	Ticket Ticket
}

// List asks for the stored keys that the sender owns.
type List struct {
	Greeting
	Digest    uint64 // of the sender's members and placer
	Skip      uint64 // the keys that it has had
	Impatient bool   // do not put it off until it can be reached

	// MissedOnly asks for just the keys that were filled while the sender was away. A node
	// that does not know them all, or is of the first release, lists everything.
	MissedOnly bool
}

// Listed is the reply to List.
type Listed struct {
	Status Kind // OK or Busy
	Keys   []string
	More   bool
}

//revive:disable:exported The package comment says what Frame, As and Reply do.

func (m Offer) Frame() Frame { return Frame{Kind: OpOffer, Writes: keysAsWrites(m.Keys)} }

func (f *Frame) AsOffer() Offer { return Offer{keysOf(f.Writes)} }

func (Offer) Reply(f Frame) Offered { return Offered{f.Kind, Ticket{f.Life, f.Age}, f.IDs} }

func (m Offered) Frame() Frame {
	return Frame{Kind: m.Status, Life: m.Ticket.Life, Age: m.Ticket.At, IDs: m.Wanted}
}

func (m Copy) Frame() Frame {
	return Frame{Kind: OpCopy, Key: m.Key, Obj: m.Obj, IDs: m.Mark, Life: m.Ticket.Life, Age: m.Ticket.At}
}

func (f *Frame) AsCopy() Copy { return Copy{f.Key, Held{f.Obj, f.IDs}, Ticket{f.Life, f.Age}} }

func (Copy) Reply(f Frame) Kind { return f.Kind }

func (m List) Frame() Frame {
	f := m.frame(OpList)
	f.Digest, f.Cursor, f.Flag, f.More = m.Digest, m.Skip, m.Impatient, m.MissedOnly
	return f
}

func (f *Frame) AsList() List { return List{f.Greeting(), f.Digest, f.Cursor, f.Flag, f.More} }

func (List) Reply(f Frame) Listed { return Listed{f.Kind, keysOf(f.Writes), f.More} }

func (m Listed) Frame() Frame {
	return Frame{Kind: m.Status, Writes: keysAsWrites(m.Keys), More: m.More}
}
