package trace_test

import (
	"strings"
	"testing"

	"github.com/coopcache/coopcache/sim/trace"
)

func TestSizesThatKeepChangingAreAWarning(t *testing.T) {
	for name, line := range map[string]string{
		"a query where none is sought": `<client> - - [<clf>] "<method> <path> HTTP/1.1" <status> <size> "<query>"`,
		"a route in place of the path": `{"method":"<method>","path":"/<host>/:id","status":<status>,"bytes":<size>}`,
	} {
		log, _ := layout{line: line}.write(exchanges(1, 500), "")
		if got := readText(log, trace.Config{}); !strings.Contains(got.warnings, "of the repeated requests change size") {
			t.Errorf("%s: got the warnings %q and %v", name, got.warnings, got.err)
		}
	}
	if got := readText("key,size\n"+strings.Repeat("a,100\na,900\nb,1\n", 100), trace.Config{}); strings.Contains(got.warnings, "change size") {
		t.Errorf("values that are written anew gave the warnings %q", got.warnings)
	}
}

func TestMachinesTakenForSitesAreAWarningWhoseAdviceIsRight(t *testing.T) {
	for _, line := range []string{
		"<machine>.prod.example " + combined,
		`{"time":"<iso>","hostname":"<machine>.prod.example","ip":"<client>","request":"<request>","status":<status>,"bytes":<size>}`,
	} {
		log, want := layout{key: "<uri>", line: line}.write(exchanges(2, 500), "")
		if got := readText(log, trace.Config{}); !strings.Contains(got.warnings, "give the same sizes for the same paths") || !strings.Contains(got.warnings, "host=-") {
			t.Errorf("%s: got the warnings %q and %v", line, got.warnings, got.err)
		}
		readText(log, trace.Config{Columns: "host=-"}).mustBe(t, want, "")
	}
}

func TestRequestsThatAreReadTwiceAreAWarning(t *testing.T) {
	list := exchanges(3, 20_000) // more than are remembered
	part := func(from, to int) string {
		log, _ := layoutNamed("combined").write(list[from:to], "")
		return log
	}
	early, late := part(0, 12_000), part(11_500, len(list))
	checks := strings.Repeat(`::1 - - [25/Mar/2024:12:00:00 +0000] "GET /up" 200 1`+"\n"+`::1 - - [25/Mar/2024:12:00:01 +0000] "GET /up" 200 1`+"\n", 20)
	for says, text := range map[string]string{
		`"./b" seems to repeat some requests of "./a"`: tarred(map[string]string{"a": early, "b": late}),
		"seem to stand twice":                          part(0, 100) + part(50, 150),
		"":                                             checks + part(0, 100) + checks,
	} {
		if got := readText(text, merge); got.err != nil || !strings.Contains(got.warnings, says) || says == "" && got.warnings != "" {
			t.Errorf("got the warnings %q and %v; want %q", got.warnings, got.err, says)
		}
	}
}
