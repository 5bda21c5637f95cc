package quorum

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

// round reads a line such as "self | b:gap | c:silent | d:new". Each witness is current, former
// and unbroken, unless it is marked: new (not former), old (not current), silent, restarted,
// gap, or with the number of witnesses that it wants reached.
func round(line string, at time.Duration, epoch uint64) Round {
	r := Round{Began: at, Ended: at, AllWitnessed: true, Epoch: epoch}
	for witness := range strings.SplitSeq(line, " | ") {
		marks := strings.Split(witness, ":")
		has := func(mark string) bool { return slices.Contains(marks[1:], mark) }
		need, _ := strconv.Atoi(marks[len(marks)-1])
		r.Reports = append(r.Reports, Report{
			ID: marks[0], Self: marks[0] == "self", Current: !has("old"), Former: !has("new"), Answered: !has("silent"),
			Gap: has("gap"), Unbroken: !has("silent") && !has("gap") && !has("restarted"), Need: need,
		})
	}
	return r
}

func TestRoundsAreJudgedAsTheirTranscriptsSay(t *testing.T) {
	type step struct {
		second int
		epoch  uint64
		round  string
		want   Verdict
	}
	for name, c := range map[string]struct {
		rule  Rule
		steps []step
	}{
		"a quorum is needed to serve": {Half, []step{
			{1, 0, "self | b | c:silent", CaughtUp},
			{2, 0, "self | b:silent | c:silent", NotEnough},
			{900, 0, "self | b:silent | c", CaughtUp},
		}},
		"one of two is half, and no majority": {Majority, []step{{1, 0, "self | b:silent", NotEnough}}},
		"a silent witness is waited for while it could mend the quorum": {Half, []step{
			{1, 0, "self | b | c", CaughtUp},
			{2, 0, "self | b:restarted | c:silent", NotEnough},
			{20, 0, "self | b:restarted | c:silent", NotEnough},
			{21, 0, "self | b:restarted | c:silent", MissedWrites},
			{22, 0, "self | b | c:silent", CaughtUp},
		}},
		"most journals were lost": {Half, []step{{1, 0, "self | b:restarted | c:restarted", MissedWrites}}},
		"a gap is covered only by a majority": {Half, []step{
			{1, 0, "self | b:gap | c", CaughtUp},
			{2, 0, "self | b:gap | c | d:silent", MissedWrites},
		}},
		"another array's journal has a gap": {Half, []step{{1, 0, "self | b | c | x:new:gap", MissedWrites}}},
		"a witness asks for a larger quorum": {Half, []step{
			{1, 0, "self | b:3 | c:silent", NotEnough},
			{2, 0, "self | b:3 | c", CaughtUp},
		}},
		"after a change of the roster both quorums must be unbroken": {Majority, []step{
			{1, 1, "self | b | c:old:silent | d", CaughtUp},
			{2, 2, "self:old | b | d:silent | e:new:restarted", NotEnough},
			{3, 2, "self:old | b | d:restarted | e:new:restarted", MissedWrites},
		}},
		"after two no journal is enough": {Majority, []step{
			{1, 2, "self | b | c", MissedWrites},
			{2, 2, "self | b | c", CaughtUp},
		}},
	} {
		var p Progress
		for _, s := range c.steps {
			r := round(s.round, time.Duration(s.second)*time.Second, s.epoch)
			got := p.Judge(r, c.rule, 20*time.Second)
			if got != s.want {
				t.Errorf("%s: at %d s, %q gives verdict %d, want %d", name, s.second, s.round, got, s.want)
			}
			if got != NotEnough {
				p = p.After(r, got)
			}
		}
	}
}

func TestWriteWaitsForEveryNodeThatMayStillServe(t *testing.T) {
	const s = time.Second
	witness := func(uptime time.Duration, readers ...protocol.Reader) Notice {
		return Notice{Witness: true, Answered: true, At: 10 * s, Invalidated: protocol.Invalidated{Uptime: uptime, Readers: readers}}
	}
	unrecorded := witness(9 * s)
	unrecorded.Unrecorded = true
	for name, c := range map[string]struct {
		notices []Notice
		skipped bool
		want    string
	}{
		"all answer":                 {[]Notice{witness(9 * s), witness(9 * s)}, false, "2 0s map[]"},
		"one is silent":              {[]Notice{witness(9 * s), {Witness: true}}, false, "1 12s map[]"},
		"one has said goodbye":       {[]Notice{witness(9 * s), {Left: true}}, false, "1 0s map[]"},
		"one could not record it":    {[]Notice{witness(9 * s), unrecorded}, false, "1 0s map[]"},
		"a witness has just started": {[]Notice{witness(9 * s), witness(s / 2)}, true, "2 11.5s map[]"},
		"two name a reader":          {[]Notice{witness(9*s, protocol.Reader{Addr: "r", Left: 2 * s}), witness(9*s, protocol.Reader{Addr: "r", Left: s})}, false, "2 0s map[r:12s]"},
	} {
		tally := Sum(c.notices, c.skipped, 2*s)
		if got := fmt.Sprint(tally.Witnessed, tally.SilentUntil, tally.Readers); got != c.want {
			t.Errorf("%s: the witnesses, the wait and the readers are %s, want %s", name, got, c.want)
		}
	}
}

// Proposers take steps in a random order, and a third of their messages are lost.
func TestCompetingProposersChooseOneRoster(t *testing.T) {
	contested := 0
	for seed := range uint64(3000) {
		rng := rand.New(rand.NewPCG(seed, 0))
		voters, proposers := make([]Voter, 3+seed%3), make([]protocol.Vote, 3)
		var chosen []string
		for ballot := uint64(1); ballot < 40; ballot++ {
			i := rng.IntN(len(proposers))
			req := &proposers[i]
			if !req.Accept {
				*req = protocol.Vote{Ballot: ballot, Retired: []string{fmt.Sprint(i)}}
			}
			votes := make([]protocol.Voted, len(voters))
			for v := range voters {
				if rng.IntN(3) > 0 {
					votes[v] = voters[v].Vote(*req, 0, false)
				}
			}
			carried, latest := Count(votes)
			if carried && req.Accept {
				chosen = append(chosen, req.Retired[0])
			} else if carried && latest.Accepted != 0 {
				req.Retired = latest.Retired
			}
			req.Accept = carried && !req.Accept
		}
		if contested += count(len(chosen) > 1); len(slices.Compact(chosen)) > 1 {
			t.Fatalf("seed %d chose %q", seed, slices.Compact(chosen))
		}
	}
	if contested < 1000 {
		t.Errorf("only %d seeds chose more than once", contested)
	}
}

func TestSizeFollowsOnlyMembersThatAreUp(t *testing.T) {
	size := 0
	for _, step := range []struct {
		Census
		want int
	}{{Census{3, 2}, 0}, {Census{3, 3}, 3}, {Census{3, 2}, 3}, {Census{4, 3}, 3}, {Census{6, 5}, 5}, {Census{2, 2}, 2}} {
		if size = step.Size(size); size != step.want {
			t.Fatalf("after %+v the size is %d, want %d", step.Census, size, step.want)
		}
	}
}
