package journal

import (
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache/cluster/internal/protocol"
)

const window = 6 * time.Second

// play runs a transcript, in which each line is a time in seconds, a command, and after
// an arrow its result. A write's key is the first letter of its name, such as a1.
func play(t *testing.T, entries int, transcript string) {
	t.Helper()
	j := New(Empty(1), int64(entries*(entryBytes+1)), window)
	id := func(name string) uint64 { return uint64(name[0])<<8 | uint64(name[1]) }
	number := func(text string) uint64 { n, _ := strconv.ParseUint(text, 10, 64); return n }
	for line := range strings.Lines(strings.TrimSpace(transcript)) {
		command, want, _ := strings.Cut(strings.TrimSpace(line), " -> ")
		words, got := strings.Fields(command), ""
		now, args := time.Duration(number(words[0]))*time.Second, words[2:]
		switch words[1] {
		case "told", "pulled":
			got = fmt.Sprint(j.Add(protocol.Write{Key: args[0][:1], ID: id(args[0])}, words[1] == "told", now))
		case "copy": // of a key, with a mark
			var mark []uint64
			for _, name := range args[1:] {
				mark = append(mark, id(name))
			}
			got = fmt.Sprint(j.Admits(args[0], mark, now))
		case "since": // a journal and a number
			x := j.Since(protocol.Cursor{Journal: number(args[0]), Number: number(args[1])}, Never)
			for _, w := range x.Writes {
				got += string([]byte{byte(w.ID >> 8), byte(w.ID), ' '})
			}
			got += map[bool]string{true: "gap "}[x.Gap] + map[bool]string{true: "continues "}[x.Continues] + fmt.Sprint(x.Next)
		case "killed": // with so many entries on disk, and whether those are sure to be all that count
			s := j.After(0)
			s.Entries = s.Entries[:number(args[0])]
			j = New(s.Successor(s.ID+1, args[1] == "sound"), j.maxBytes, window)
		}
		if got != want {
			t.Errorf("%s -> %s, want %s", command, got, want)
		}
	}
}

func TestCopyMustFollowEachRecentWriteOfItsKey(t *testing.T) {
	play(t, 10, `
		0 copy a -> true
		1 told a1 -> true
		2 pulled a2 -> true
		2 copy b -> true
		2 copy a a2 -> false
		2 copy a a1 a2 -> true
		8 copy a a2 -> true
		8 copy a -> false
		9 copy a -> true`)
}

func TestNoCopyIsAdmittedWhileARecentWriteIsOffTheRecord(t *testing.T) {
	play(t, 2, `
		1 told a1 -> true
		1 told b1 -> true
		1 told c1 -> true
		7 copy a -> false
		8 copy a -> true`)
}

func TestOnlyWritesFromTheirWriterArePassedOn(t *testing.T) {
	play(t, 3, `
		1 pulled a1 -> true
		1 told b1 -> true
		1 since 1 0 -> b1 {1 2}
		2 told a1 -> false
		2 told a1 -> false
		2 since 1 2 -> a1 {1 3}
		3 told c1 -> true
		3 since 9 9 -> b1 a1 c1 {1 4}
		4 told d1 -> true
		4 since 1 1 -> gap {1 5}
		4 since 1 2 -> a1 c1 d1 {1 5}`)
}

func TestReaderOfAKilledJournalSkipsNoWriteOfItsSuccessor(t *testing.T) {
	play(t, 10, `
		1 told a1 -> true
		1 told b1 -> true
		1 since 1 0 -> a1 b1 {1 2}
		2 killed 1 sound
		3 told c1 -> true
		3 since 1 2 -> c1 continues {2 2}
		4 killed 2 sound
		4 since 1 0 -> a1 c1 continues {3 2}
		5 killed 2 damaged
		5 since 3 2 -> a1 c1 {4 2}`)
}
