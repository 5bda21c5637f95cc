//go:build unix

package transport

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coopcache/coopcache/internal/testenv"
)

const childEnv = "TRANSPORT_TEST_CHILD"

// startChild runs the calling test again in a new process, where it echoes until its input closes.
func startChild(t *testing.T) (child *os.Process, addr string) {
	if os.Getenv(childEnv) != "" {
		fmt.Println(listen(t, Config{Secret: testSecret}, echo).Addr())
		_, _ = io.Copy(io.Discard, os.Stdin)
		t.SkipNow()
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$")
	cmd.Env = append(os.Environ(), childEnv+"=1")
	_, err := cmd.StdinPipe()
	must(t, err)
	out, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	line, err := bufio.NewReader(out).ReadString('\n')
	must(t, err)
	return cmd.Process, strings.TrimSpace(line)
}

func TestStoppedProcessIsNoticedAndUsedAgainOnceContinued(t *testing.T) {
	child, addr := startChild(t)
	a := listen(t, Config{Secret: testSecret, DialTimeout: time.Second}, nil)
	answers := func() bool { return ping(a, addr) == nil }
	testenv.Eventually(t, "the child answers", answers)

	must(t, child.Signal(syscall.SIGSTOP))
	var err error
	testenv.Eventually(t, "calls fail fast", func() bool {
		err = hurriedCall(a, addr, Message{Body: make([]byte, 100<<10)})
		return errors.Is(err, ErrUnreachable)
	})
	wantText(t, err, ErrUnreachable, "no answer to a ping")

	must(t, child.Signal(syscall.SIGCONT))
	testenv.Eventually(t, "the child answers again", answers)
}
