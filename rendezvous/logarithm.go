package rendezvous

import "sync"

const (
	logSegments = 1 << 10
	logFracBits = 32 - tagBits - 10 // of a score, below those that choose its segment
)

// A logTable holds -ln(1 - i/logSegments) with 28 bits after the point. It is made
// with integers alone, because math.Log differs between architectures.
type logTable [logSegments + 1]uint32

var sharedLogs = sync.OnceValue(func() *logTable {
	var t logTable
	var sum uint64 // 60 bits after the point
	for i := 1; i < logSegments; i++ {
		// ln(m/(m-1)) = 1/m + 1/2m² + 1/3m³ + …
		m := uint64(logSegments - i + 1)
		for k, power := uint64(1), uint64(1<<60)/m; power > 0; k, power = k+1, power/m {
			sum += power / k
		}
		t[i] = uint32(sum >> 32)
	}
	// The curve has no end. A line that rises by 2 has the same mean as its tail.
	t[logSegments] = t[logSegments-1] + 2<<28
	return &t
})

// exponential turns a uniform 24-bit score into an exponential variable with 43
// bits after the point. It is above zero and rises strictly with the score.
func (t *logTable) exponential(score uint32) int64 {
	i, frac := score>>logFracBits%logSegments, score%(1<<logFracBits)
	return int64(t[i])<<(logFracBits+1) + int64(t[i+1]-t[i])*int64(2*frac+1)
}
