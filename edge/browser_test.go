//go:build unix

package edge

import (
	"bufio"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

// A browser is one tab of headless Chromium, driven by the DevTools protocol over a pipe.
type browser struct {
	t       *testing.T
	to      *os.File
	from    *bufio.Reader
	calls   int
	session string
	faults  []string // uncaught exceptions, and what the page's security policy refused
}

func startBrowser(t *testing.T) *browser {
	program := testenv.Program(t, "chromium")
	profile, err := os.MkdirTemp("", "chromium")
	commands, to, inErr := os.Pipe()
	from, answers, outErr := os.Pipe()
	if err != nil || inErr != nil || outErr != nil {
		t.Fatal(err, inErr, outErr)
	}
	args := strings.Fields("--headless --remote-debugging-pipe --disable-gpu --disable-quic --no-first-run --no-proxy-server " +
		"--disable-background-networking --disable-component-update --disable-sync --disable-dev-shm-usage")
	args = append(args, "--user-data-dir="+profile, "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox") // or it refuses to start
	}
	cmd := exec.Command(program, args...)
	cmd.ExtraFiles, cmd.SysProcAttr = []*os.File{commands, answers}, &syscall.SysProcAttr{Setpgid: true}
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	commands.Close()
	answers.Close()
	t.Cleanup(func() {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGKILL) // with the processes that it has started
		_ = cmd.Wait()
		to.Close()
		from.Close()
		os.RemoveAll(profile)
	})
	_ = from.SetDeadline(time.Now().Add(5 * time.Minute))
	b := &browser{t: t, to: to, from: bufio.NewReader(from)}
	target := b.call("Target.createTarget", `{"url": "about:blank"}`).TargetID
	b.session = b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId": %q, "flatten": true}`, target)).SessionID
	b.call("Runtime.enable", "{}")
	b.call("Log.enable", "{}")
	return b
}

type devToolsResult struct {
	TargetID, SessionID string
	Data                []byte
	Result              struct{ Value string }
}

func (b *browser) call(method, params string) devToolsResult {
	b.t.Helper()
	b.calls++
	session := ""
	if b.session != "" {
		session = fmt.Sprintf(`"sessionId": %q, `, b.session)
	}
	fmt.Fprintf(b.to, "{%s\"id\": %d, \"method\": %q, \"params\": %s}\x00", session, b.calls, method, params)
	for {
		raw, err := b.from.ReadBytes(0)
		if err != nil {
			b.t.Fatalf("%s: %v", method, err)
		}
		var message struct {
			ID     int
			Method string
			Params struct{ Entry struct{ Source string } }
			Result devToolsResult
		}
		_ = json.Unmarshal(raw[:len(raw)-1], &message) // events have fields of other types
		if message.Method == "Runtime.exceptionThrown" || message.Params.Entry.Source == "security" {
			b.faults = append(b.faults, string(raw))
		}
		if message.ID == b.calls {
			return message.Result
		}
	}
}

// eval returns the value of a JavaScript expression as text, or "" if it throws.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	quoted, _ := json.Marshal("String(" + expression + ")")
	return b.call("Runtime.evaluate", fmt.Sprintf(`{"expression": %s}`, quoted)).Result.Value
}

// await waits until an element can be seen, and has the text.
func (b *browser) await(id, text string) {
	b.t.Helper()
	testenv.Eventually(b.t, fmt.Sprintf("#%s shows %q", id, text), func() bool {
		return strings.Contains(b.eval(fmt.Sprintf(`(e => e.checkVisibility() ? e.innerText : "")(document.getElementById(%q))`, id)), text)
	})
}

// submit types into a field, and presses its form's button.
func (b *browser) submit(id, text string) {
	b.t.Helper()
	b.eval(fmt.Sprintf(`(e => { e.focus(); e.select() })(document.getElementById(%q))`, id))
	b.call("Input.insertText", fmt.Sprintf(`{"text": %q}`, text))
	b.eval(fmt.Sprintf(`document.getElementById(%q).form.querySelector("button").click()`, id))
}
