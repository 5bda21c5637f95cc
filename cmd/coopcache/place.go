package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/hashring"
	"github.com/coopcache/coopcache/rendezvous"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	placeAlgorithms = "ring, jump, nginx, rendezvous, carp, squid or tulip"
	placeSynopsis   = "coopcache place [-algo NAME] -member ID[=WEIGHT]... [-down ID]... < KEYS\n\n" +
		"Reads one key a line, skipping empty lines, and prints key<TAB>member."

	maxPlaceKeyBytes = 16 << 20
)

func runPlace(ctx context.Context, args []string, std stdio) error {
	var (
		members memberList
		down    []string
	)
	flags := flag.NewFlagSet("place", flag.ContinueOnError)
	algo := flags.String("algo", "ring", "the `name` of the placer: "+placeAlgorithms)
	flags.Var(&members, "member", "a member, as `ID[=WEIGHT]`; repeat it for each, in order for jump, nginx and squid")
	flags.Func("down", "the `ID` of a member that is down; may be repeated", func(id string) error {
		down = append(down, id)
		return nil
	})
	if err := parseFlags(flags, placeSynopsis, args, std); err != nil {
		return err
	}
	if err := members.markDown(down); err != nil {
		return err
	}
	placer, err := newPlacer(*algo, members)
	if err != nil {
		return usageError{err}
	}
	// A read of a terminal or a pipe cannot be interrupted, so a signal must not wait for it.
	done := make(chan error, 1)
	go func() { done <- placeKeys(placer, std.in, std.out) }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return errors.New("interrupted before the end of the keys")
	}
}

func newPlacer(algo string, members []coopcache.Member) (coopcache.Placer, error) {
	switch algo {
	case "ring":
		return hashring.New(members)
	case "jump":
		return hashring.NewJump(members)
	case "nginx":
		return hashring.NewNginx(members)
	case "rendezvous":
		return rendezvous.New(members)
	case "carp":
		return rendezvous.NewCARP(members)
	case "squid":
		return rendezvous.NewSquid(members)
	case "tulip":
		return tulip.New(members)
	}
	return nil, fmt.Errorf("unknown -algo %q; want %s", algo, placeAlgorithms)
}

// A memberList is a flag that takes ID or ID=WEIGHT, and may be repeated.
type memberList []coopcache.Member

func (l *memberList) String() string { return "" }

func (l *memberList) Set(text string) error {
	m := coopcache.Member{ID: text}
	if i := strings.LastIndexByte(text, '='); i >= 0 {
		weight, err := strconv.ParseFloat(text[i+1:], 64)
		// The library reads a weight of 0 as 1, which nobody who types it means.
		if err != nil || !(weight > 0) || math.IsInf(weight, 0) {
			return fmt.Errorf("member %q has weight %q; want a number above 0, or -down to give it no keys", text[:i], text[i+1:])
		}
		m = coopcache.Member{ID: text[:i], Weight: weight}
	}
	if strings.ContainsAny(m.ID, ",\t\r\n") {
		return fmt.Errorf("member %q holds a comma, a tab or a line break; want one -member for each member", m.ID)
	}
	*l = append(*l, m)
	return nil
}

// markDown also checks that a member is left to own the keys.
func (l memberList) markDown(ids []string) error {
	if len(l) == 0 {
		return usagef("no members; want at least one -member ID[=WEIGHT]")
	}
	for _, id := range ids {
		i := slices.IndexFunc(l, func(m coopcache.Member) bool { return m.ID == id })
		if i < 0 {
			return usagef("-down %q is not a member; want an ID given with -member", id)
		}
		l[i].Down = true
	}
	if !slices.ContainsFunc(l, func(m coopcache.Member) bool { return !m.Down }) {
		return usagef("every member is down; want at least one that is up")
	}
	return nil
}

func placeKeys(placer coopcache.Placer, in io.Reader, out io.Writer) error {
	w := bufio.NewWriter(out)
	keys := bufio.NewScanner(withoutBOM(flushBeforeRead{in, w}))
	keys.Buffer(nil, maxPlaceKeyBytes+len("\r\n"))
	line := 1
	for ; keys.Scan(); line++ {
		if key := keys.Text(); key != "" {
			if _, err := w.WriteString(key + "\t" + placer.Owner(key) + "\n"); err != nil {
				break
			}
		}
	}
	if err := w.Flush(); err != nil {
		return fmt.Errorf("writing: %w", err)
	}
	switch err := keys.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("line %d: a key is over the limit of %d MiB", line, maxPlaceKeyBytes>>20)
	case err != nil:
		return fmt.Errorf("reading line %d: %w", line, err)
	}
	return nil
}

// withoutBOM drops a byte order mark, and decodes UTF-16 if it has one. Other bytes pass as they are.
func withoutBOM(in io.Reader) io.Reader {
	// The decoder waits for three bytes, which a typed line may not have.
	r := bufio.NewReader(in)
	switch first, err := r.Peek(1); {
	case err != nil:
		return failedReader{err}
	case first[0] < 0xef:
		return r
	}
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

type failedReader struct{ err error }

func (f failedReader) Read([]byte) (int, error) { return 0, f.err }

// flushBeforeRead shows the answers so far to someone who is typing the keys.
type flushBeforeRead struct {
	in  io.Reader
	out *bufio.Writer
}

func (f flushBeforeRead) Read(p []byte) (int, error) {
	if err := f.out.Flush(); err != nil {
		return 0, err
	}
	return f.in.Read(p)
}

func keyParts() map[string]tulip.HashBy {
	return map[string]tulip.HashBy{"key": tulip.ByKey, "directory": tulip.ByDirectory, "host": tulip.ByHost}
}
