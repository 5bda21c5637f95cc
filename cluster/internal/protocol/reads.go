package protocol

import "github.com/coopcache/coopcache"

// A Request is a message whose reply is an R. Frames pass by value, so that a call
// through this constraint allocates none.
type Request[R any] interface {
	Frame() Frame
	Reply(Frame) R
}

// Held is an object that its sender can stand by. Mark has the IDs of the key's last
// writes that the sender had applied, so that a receiver can tell if it is too old.
type Held struct {
	Obj  coopcache.Object
	Mark []uint64
}

// Get asks for a stored object.
type Get struct {
	Key     string
	Stale   uint64 // the highest version that is a miss
	Restore bool   // it is no client's read
}

// Acquire is Get, and on a miss asks for the key's lease.
type Acquire struct {
	Key   string
	Stale uint64
	Claim
}

// A Claim names a lease and the node that will hold it.
type Claim struct {
	Token uint64
	Addr  string
}

// An Answer is the reply to Get or Acquire.
type Answer struct {
	Status     Kind
	Held               // with Hit
	HasCluster bool    // with Hit: a Cluster request may bring more
	Token      uint64  // with Busy: the lease to wait for
	Recent     []Write // with Granted: writes that the holder must apply first
}

// Wait asks how a lease has ended.
type Wait struct {
	Key   string
	Token uint64
}

// An Outcome is how a lease ended, or Busy if it has not.
type Outcome struct {
	Status Kind
	Obj    coopcache.Object
	Text   string
}

// Release ends a lease. The status Loaded brings an object from the origin, OK one
// from a Put, and Hit a copy from another member, with its mark.
type Release struct {
	Key   string
	Token uint64
	Outcome
	Mark []uint64
}

// Released is the reply to Release.
type Released struct {
	Status  Kind
	Version uint64 // under which the object was stored, or 0
}

// Holds asks whether a node is still at work on a lease. The reply is OK or Miss.
type Holds struct{ Token uint64 }

// Cluster asks for the objects that a disk keeps together with a key.
type Cluster struct{ Key string }

// A Relative is another object of a cluster.
type Relative struct {
	Key string
	Held
}

// Relatives is the reply to Cluster.
type Relatives struct {
	Status  Kind
	Objects []Relative
}

//revive:disable:exported The package comment says what Frame, As and Reply do.

func (m Get) Frame() Frame { return Frame{Kind: OpGet, Key: m.Key, Stale: m.Stale, Flag: m.Restore} }

func (f *Frame) AsGet() Get { return Get{f.Key, f.Stale, f.Flag} }

func (Get) Reply(f Frame) Answer {
	return Answer{f.Kind, Held{f.Obj, f.IDs}, f.More, f.Token, f.Writes}
}

func (m Acquire) Frame() Frame {
	return Frame{Kind: OpAcquire, Key: m.Key, Stale: m.Stale, Token: m.Token, Addr: m.Addr}
}

func (f *Frame) AsAcquire() Acquire { return Acquire{f.Key, f.Stale, Claim{f.Token, f.Addr}} }

func (Acquire) Reply(f Frame) Answer { return Get{}.Reply(f) }

func (m Answer) Frame() Frame {
	return Frame{Kind: m.Status, Obj: m.Obj, IDs: m.Mark, More: m.HasCluster, Token: m.Token, Writes: m.Recent}
}

func (m Wait) Frame() Frame { return Frame{Kind: OpWait, Key: m.Key, Token: m.Token} }

func (f *Frame) AsWait() Wait { return Wait{f.Key, f.Token} }

func (Wait) Reply(f Frame) Outcome { return Outcome{f.Kind, f.Obj, f.Text} }

func (m Outcome) Frame() Frame { return Frame{Kind: m.Status, Obj: m.Obj, Text: m.Text} }

func (m Release) Frame() Frame {
	return Frame{Kind: OpRelease, Key: m.Key, Token: m.Token, Outcome: m.Status, Obj: m.Obj, Text: m.Text, IDs: m.Mark}
}

func (f *Frame) AsRelease() Release {
	return Release{f.Key, f.Token, Outcome{f.Outcome, f.Obj, f.Text}, f.IDs}
}

func (Release) Reply(f Frame) Released { return Released{f.Kind, f.Obj.Version} }

func (m Released) Frame() Frame {
	return Frame{Kind: m.Status, Obj: coopcache.Object{Version: m.Version}}
}

func (m Holds) Frame() Frame { return Frame{Kind: OpHolds, Token: m.Token} }

func (f *Frame) AsHolds() Holds { return Holds{f.Token} }

func (Holds) Reply(f Frame) Kind { return f.Kind }

func (m Cluster) Frame() Frame { return Frame{Kind: OpCluster, Key: m.Key} }

func (f *Frame) AsCluster() Cluster { return Cluster{f.Key} }

func (Cluster) Reply(f Frame) Relatives { return Relatives{f.Kind, f.Relatives} }

func (m Relatives) Frame() Frame { return Frame{Kind: m.Status, Relatives: m.Objects} }
