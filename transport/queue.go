package transport

import (
	"runtime"
	"slices"
	"sync"
)

// keptFrames is the most room for frames that a drained queue keeps.
const keptFrames = 128

// A sendQueue holds frames, by reference, for a connection's writer. Only that
// goroutine ever waits on the socket, and it sends whatever has gathered at once.
type sendQueue struct {
	mu      sync.Mutex
	ready   sync.Cond // there are frames, or the queue has closed
	drained sync.Cond
	frames  []frame
	bytes   int64 // of frames, and of those being written
	closed  bool
}

func newSendQueue() *sendQueue {
	q := new(sendQueue)
	q.ready.L, q.drained.L = &q.mu, &q.mu
	return q
}

func (q *sendQueue) push(f frame) { q.pushWithin(f, -1) }

// pushWithin refuses f if the queue would then hold more than limit bytes, unless limit is negative.
func (q *sendQueue) pushWithin(f frame, limit int64) bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.closed {
		return true
	}
	if limit >= 0 && q.bytes+f.size() > limit {
		return false
	}
	q.frames = append(q.frames, f)
	q.bytes += f.size()
	q.ready.Signal()
	return true
}

// withdraw removes a call's frame if it is still waiting.
func (q *sendQueue) withdraw(id uint64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if i := slices.IndexFunc(q.frames, func(f frame) bool { return f.id == id }); i >= 0 {
		q.bytes -= q.frames[i].size()
		q.frames = slices.Delete(q.frames, i, i+1)
	}
}

// awaitRoom waits until the queue is within both limits, or closed.
func (q *sendQueue) awaitRoom(frames int, bytes int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	for !q.closed && (len(q.frames) > frames || q.bytes > bytes) {
		q.drained.Wait()
	}
}

func (q *sendQueue) empty() bool {
	q.mu.Lock()
	defer q.mu.Unlock()
	return q.bytes == 0
}

// close drops later frames. The writer stops after the earlier ones.
func (q *sendQueue) close() {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.closed = true
	q.ready.Signal()
	q.drained.Signal()
}

// discard closes the queue and drops what it holds.
func (q *sendQueue) discard() {
	q.close()
	q.mu.Lock()
	defer q.mu.Unlock()
	q.frames = nil
}

// drain is the writer. It returns once the queue is closed and empty, or a write fails.
func (q *sendQueue) drain(w *wireConn) error {
	var frames []frame
	var size int64
	for {
		if frames, size = q.next(frames[:0], size); size == 0 {
			return nil
		}
		if err := w.write(frames...); err != nil {
			return err
		}
		clear(frames)
		if cap(frames) > keptFrames {
			frames = nil
		}
	}
}

// next takes about writeSize bytes of frames, leaving the rest where they can be withdrawn.
func (q *sendQueue) next(spare []frame, written int64) (frames []frame, size int64) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.bytes -= written
	q.drained.Signal()
	for len(q.frames) == 0 && !q.closed {
		q.ready.Wait()
		if q.bytes < writeSize {
			// The scheduler runs a goroutine that was just woken first. Yielding lets
			// the others that are ready add their frames to this write.
			q.mu.Unlock()
			runtime.Gosched()
			q.mu.Lock()
		}
	}
	n := 0
	for ; n < len(q.frames) && size < writeSize; n++ {
		size += q.frames[n].size()
	}
	if n == len(q.frames) {
		frames, q.frames = q.frames, spare
		return frames, size
	}
	frames = append(spare, q.frames[:n]...)
	clear(q.frames[:n])
	q.frames = q.frames[n:]
	return frames, size
}
