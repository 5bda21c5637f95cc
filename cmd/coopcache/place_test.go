package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/cluster/tulip"
	"github.com/coopcache/coopcache/hashring"
	"github.com/coopcache/coopcache/internal/placetest"
	"github.com/coopcache/coopcache/rendezvous"
)

func placeOutput(t *testing.T, args, in string) (string, error) {
	var out strings.Builder
	err := runPlace(t.Context(), strings.Fields(args), stdio{strings.NewReader(in), &out, io.Discard})
	return out.String(), err
}

func TestPlaceAgreesWithTheLibrary(t *testing.T) {
	members := []coopcache.Member{{ID: "c:80", Weight: 2}, {ID: "a", Weight: 2, Down: true}, {ID: "x=y", Weight: 2}}
	keys := placetest.URLs(200)
	for algo, build := range map[string]placetest.Builder{
		"ring":       hashring.Placer(),
		"jump":       placetest.Of(hashring.NewJump),
		"nginx":      placetest.Of(hashring.NewNginx),
		"rendezvous": rendezvous.Placer(),
		"carp":       placetest.Of(rendezvous.NewCARP),
		"squid":      placetest.Of(rendezvous.NewSquid),
		"tulip":      tulip.Placer(),
	} {
		var want strings.Builder
		p := build.Must(t, members)
		for _, key := range keys {
			fmt.Fprintf(&want, "%s\t%s\n", key, p.Owner(key))
		}
		got, err := placeOutput(t, "-down a -member c:80=2 -member a=2 -member x=y=2 -algo "+algo, strings.Join(keys, "\n"))
		if err != nil || got != want.String() {
			t.Errorf("%s: got %.200q, %v", algo, got, err)
		}
	}
}

func TestPlaceReadsKeysAsEditorsSaveThem(t *testing.T) {
	long := strings.Repeat("k", 1<<20)
	for in, want := range map[string]string{
		"":                                  "",
		"a":                                 "a\tm\n",
		"\ufeffa\r\n\r\n b \r\n":            "a\tm\n b \tm\n",
		"\xff\xfea\x00\r\x00\n\x00\xe9\x00": "a\tm\né\tm\n",
		"caf\xe9\n":                         "caf\xe9\tm\n",
		"\ufeffcaf\xe9\n":                   "caf\xe9\tm\n",
		long + "\nb":                        long + "\tm\nb\tm\n",
	} {
		if got, err := placeOutput(t, "-member m", in); err != nil || got != want {
			t.Errorf("%.40q: got %.40q, %v; want %.40q", in, got, err, want)
		}
	}
}

func TestPlaceKeepsTheAnswersBeforeAnOversizeKey(t *testing.T) {
	got, err := placeOutput(t, "-member m", "a\n"+strings.Repeat("k", maxPlaceKeyBytes+10))
	if got != "a\tm\n" || err == nil || !strings.Contains(err.Error(), "line 2") {
		t.Errorf("got %.40q, %v", got, err)
	}
}

func TestPlaceNamesTheMistake(t *testing.T) {
	for args, want := range map[string]string{
		"":                                       "no members",
		"-member a -algo maglev":                 `"maglev"; want ring`,
		"-member a -member a":                    `"a" is listed twice`,
		"-member =2":                             "empty ID",
		"-member a,b":                            "one -member for each",
		"-member a=x":                            `"a" has weight "x"`,
		"-member a=0":                            `"a" has weight "0"`,
		"-member a=-1":                           `"a" has weight "-1"; want a number above 0, or -down`,
		"-member a=NaN":                          `"a" has weight "NaN"`,
		"-member a -down b":                      `"b" is not a member`,
		"-member a -down a":                      "every member is down",
		"-member a keys.txt":                     "keys.txt",
		"-algo squid -member a=3000 -member b=1": "0.1%",
	} {
		if got, err := placeOutput(t, args, "key\n"); got != "" || !errors.As(err, new(usageError)) || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %q, %v; want an error with %q", args, got, err, want)
		}
	}
}

func TestPlaceAnswersEachLineAtOnceAndStopsOnASignal(t *testing.T) {
	in, typing := io.Pipe()
	defer typing.Close()
	screen, out := io.Pipe()
	ctx, interrupt := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- runPlace(ctx, []string{"-member", "m"}, stdio{in, out, io.Discard}) }()
	fmt.Fprintln(typing, "k")
	if got, _ := bufio.NewReader(screen).ReadString('\n'); got != "k\tm\n" {
		t.Errorf("got %q", got)
	}
	interrupt()
	if err := <-done; err == nil {
		t.Error("an interrupted run reported success")
	}
}
