package testenv

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync/atomic"
	"testing"
)

// Ports are taken in turn from a random start, below those that the kernel gives to outgoing connections.
const firstPort, portCount = 10000, 10000

var (
	portOffset = rand.Int32N(portCount)
	portsTaken atomic.Int32
)

// FreeAddr returns a loopback address that is free for TCP and UDP, for a server that cannot be given port 0.
func FreeAddr(tb testing.TB) string {
	tb.Helper()
	for range 100 {
		addr := fmt.Sprint("127.0.0.1:", firstPort+(portOffset+portsTaken.Add(1))%portCount)
		tcp, err := net.Listen("tcp", addr)
		if err != nil {
			continue
		}
		tcp.Close()
		if udp, err := net.ListenPacket("udp", addr); err == nil {
			udp.Close()
			return addr
		}
	}
	tb.Fatal("found no free port")
	return ""
}
