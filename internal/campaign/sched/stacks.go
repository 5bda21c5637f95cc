package sched

import (
	"regexp"
	"runtime"
	"strings"
)

func allStacks() string {
	stacks := make([]byte, 4<<20)
	return string(stacks[:runtime.Stack(stacks, true)])
}

var (
	bubble    = regexp.MustCompile(`synctest bubble \d+\]`)
	knownWait = regexp.MustCompile(`/sched\.(Select|\(\*waiters\)\.wait|\(\*scheduler\)\.(rejoin|block))\(`)
)

// strayStacks returns the stacks of this run's tasks that wait anywhere but in the scheduler.
func strayStacks() string {
	stacks := strings.Split(allStacks(), "\n\n") // the caller's comes first
	thisRun := bubble.FindString(stacks[0])
	var stray []string
	for _, stack := range stacks[1:] {
		if strings.Contains(stack, thisRun) && strings.Contains(stack, "/sched.(*scheduler).run(") && !knownWait.MatchString(stack) {
			stray = append(stray, stack)
		}
	}
	return strings.Join(stray, "\n\n")
}
