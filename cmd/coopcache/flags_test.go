package main

import (
	"bytes"
	"errors"
	"flag"
	"slices"
	"strings"
	"testing"
)

func TestSizeFlagTakesUnitsAndRefusesTheRest(t *testing.T) {
	for text, want := range map[string]byteSize{
		"64MiB": 64 << 20, "64mib": 64 << 20, "1.5 GiB": 3 << 29, "2MB": 2e6, "4096": 4096,
		"": 0, "0": 0, "-1": 0, "1,5GiB": 0, "lots": 0, "64MiBs": 0, "9EiB": 0,
	} {
		var got byteSize
		if err := got.Set(text); got != want || (err == nil) != (want > 0) {
			t.Errorf("Set(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestListFlagSplitsTrimsAndRepeats(t *testing.T) {
	var list commaList
	flags := flag.NewFlagSet("test", flag.ContinueOnError)
	flags.Var(&list, "join", "")
	if err := parseFlags(flags, "", []string{"-join", "a, b,", "-join", "c"}, stdio{}); err != nil || !slices.Equal(list, commaList{"a", "b", "c"}) {
		t.Fatalf("got %q, %v", list, err)
	}
}

func TestStrayArgumentIsAUsageErrorAndHelpIsNot(t *testing.T) {
	var out bytes.Buffer
	flags := flag.NewFlagSet("test", flag.ContinueOnError)
	if err := parseFlags(flags, "", []string{"stray"}, stdio{}); !errors.As(err, new(usageError)) || !strings.Contains(err.Error(), "stray") {
		t.Errorf("stray argument: %v", err)
	}
	if err := parseFlags(flags, "synopsis", []string{"-h"}, stdio{out: &out}); !errors.Is(err, flag.ErrHelp) || !strings.Contains(out.String(), "synopsis") {
		t.Errorf("-h: %v, printed %q", err, out.String())
	}
	if err := usagef("bad %s", "flag"); report("test", err, stdio{err: &out}) != 2 {
		t.Errorf("a usage error does not exit with 2")
	}
}
