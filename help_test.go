package coopcache_test

import (
	"regexp"
	"strings"
	"testing"
)

func TestEveryCounterOfAPartWithMetricsHasAHelpText(t *testing.T) {
	const file = "cluster/metrics/help.txt"
	help := read(t, file)
	for _, field := range regexp.MustCompile(`(?m)^(\w+\.\w*Stats)\.(\w+) int64 json:"\w`).FindAllStringSubmatch(read(t, apiFile), -1) {
		_, section, listed := strings.Cut(help, "\n["+field[1]+"]")
		if section, _, _ = strings.Cut(section, "\n["); listed && !strings.Contains(section, "\n"+field[2]+": ") {
			t.Errorf("add a line under [%s] in %s that says what %s means", field[1], file, field[2])
		}
	}
}
