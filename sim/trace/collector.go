package trace

import (
	"encoding/json"
	"regexp"
	"strings"
)

const (
	isoStamp    = `\d{4}-\d\d-\d\dT[\d:.+Z-]+`
	syslogStamp = `[A-Z][a-z]{2} +\d\d? \d\d:\d\d:\d\d`
)

// collectorPrefix matches what log collectors put before each line of a server's log.
var collectorPrefix = regexp.MustCompile(`^(?:` + strings.Join([]string{
	`(?:` + isoStamp + `|` + syslogStamp + `) [\w.-]+ [\w./()-]+(?:\[\d+\])?: `, // syslog, journalctl
	isoStamp + ` (?:std(?:out|err) F )?`,                                        // --timestamps, the kubelet's files
	`[\w.-]+ +\| `,                                                              // docker compose logs
	`\[pod/\S+\] `,                                                              // kubectl logs --prefix
}, "|") + `)+`)

func withoutCollectorPrefix(line string) string {
	return line[len(collectorPrefix.FindString(line)):]
}

// withoutDockerEnvelope returns the line that a record of Docker's json-file driver holds.
func withoutDockerEnvelope(line string) string {
	if !strings.HasPrefix(line, `{"log":"`) {
		return line
	}
	var envelope struct{ Log, Stream string }
	if json.Unmarshal([]byte(line), &envelope) != nil || envelope.Stream == "" {
		return line
	}
	return strings.TrimRight(envelope.Log, "\r\n")
}
