package protocol

// A Greeting says who sends a request.
type Greeting struct {
	ID, Addr string
	Life     uint64 // names one run of the sender
}

// Probe asks whether a node is running.
type Probe struct {
	Greeting
	Owed      bool // the sender holds copies that the receiver missed
	AskAround bool // for what the receiver knows of the other members
}

// Probed is the reply to Probe.
type Probed struct {
	Status   Kind     // OK, or Unavailable from a node that is stopping
	Left     []string // the IDs of the members that have said goodbye
	Upgraded []string // and of those known to be of a later release than the first
}

// Goodbye says that the sender serves no more. The reply is OK.
type Goodbye struct{ Greeting }

//revive:disable:exported The package comment says what Frame, As and Reply do.

func (g Greeting) frame(op Kind) Frame { return Frame{Kind: op, ID: g.ID, Addr: g.Addr, Life: g.Life} }

func (f *Frame) Greeting() Greeting { return Greeting{f.ID, f.Addr, f.Life} }

func (m Probe) Frame() Frame {
	f := m.frame(OpProbe)
	f.Flag, f.More = m.Owed, m.AskAround
	return f
}

func (f *Frame) AsProbe() Probe { return Probe{f.Greeting(), f.Flag, f.More} }

func (Probe) Reply(f Frame) Probed { return Probed{f.Kind, keysOf(f.Writes), f.Upgraded} }

func (m Probed) Frame() Frame {
	return Frame{Kind: m.Status, Writes: keysAsWrites(m.Left), Extras: Extras{Upgraded: m.Upgraded}}
}

func (m Goodbye) Frame() Frame { return m.frame(OpGoodbye) }

func (f *Frame) AsGoodbye() Goodbye { return Goodbye{f.Greeting()} }

func (Goodbye) Reply(f Frame) Kind { return f.Kind }
