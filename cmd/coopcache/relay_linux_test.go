package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// A relays stands between the members of an array. Member i listens on its own
// loopback address and advertises a relay, so every byte between two passes here.
type relays struct {
	t        *testing.T
	running  sync.WaitGroup
	pids     [4]atomic.Int64
	boundary atomic.Int64 // the members below it are cut off from the rest
}

func newRelays(t *testing.T) *relays {
	r := &relays{t: t}
	t.Cleanup(func() {
		r.boundary.Store(0)
		r.running.Wait()
	})
	return r
}

func memberHost(i int) string { return fmt.Sprint("127.0.5.", i+1) }

func (r *relays) apart(i, j int) bool {
	boundary := int(r.boundary.Load())
	return i < boundary != (j < boundary)
}

// open returns an address for member i to listen on, and a relay to it for both TCP and UDP.
func (r *relays) open(i int) (listen, advertise string) {
	for {
		streams, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			r.t.Fatal(err)
		}
		advertise = streams.Addr().String()
		packets, err := net.ListenPacket("udp", advertise)
		if err != nil {
			streams.Close()
			continue
		}
		r.t.Cleanup(func() { streams.Close(); packets.Close() })
		listen = memberHost(i) + ":" + portOf(advertise)
		r.running.Go(func() { r.passPackets(packets, i, listen) })
		r.running.Go(func() {
			for conn, err := streams.Accept(); err == nil; conn, err = streams.Accept() {
				r.running.Go(func() { r.passStream(conn, i, listen) })
			}
		})
		return listen, advertise
	}
}

func (r *relays) passPackets(conn net.PacketConn, to int, addr string) {
	target, _ := net.ResolveUDPAddr("udp", addr)
	buf := make([]byte, 64<<10)
	for n, from, err := conn.ReadFrom(buf); err == nil; n, from, err = conn.ReadFrom(buf) {
		if sender := int(from.(*net.UDPAddr).IP.To4()[3]) - 1; !r.apart(sender, to) {
			_, _ = conn.WriteTo(buf[:n], target)
		}
	}
}

// passStream holds bytes back during a partition, as a network that drops packets does.
func (r *relays) passStream(near net.Conn, to int, addr string) {
	defer near.Close()
	far, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	// A look reads the kernel's whole table, so a connection gets two at most: one
	// that is best over before the partition, and one in case its caller was starting.
	early := sync.OnceValue(func() int { return r.caller(near) })
	from := sync.OnceValue(func() int {
		if i := early(); i >= 0 {
			return i
		}
		return r.caller(near)
	})
	blocked := func() bool { return from() < 0 || r.apart(from(), to) }
	r.running.Go(func() { early() })
	pass := func(dst, src net.Conn) {
		defer dst.Close()
		buf := make([]byte, 32<<10)
		for n, err := src.Read(buf); err == nil; n, err = src.Read(buf) {
			for r.boundary.Load() != 0 && blocked() {
				<-time.After(100 * time.Millisecond)
			}
			_, _ = dst.Write(buf[:n])
		}
	}
	r.running.Go(func() { pass(far, near) })
	pass(near, far)
}

// caller returns the member that holds the other end of conn, or -1 if it has
// hung up or is still starting. They all dial from 127.0.0.1, so only the kernel knows.
func (r *relays) caller(conn net.Conn) int {
	ends := fmt.Sprintf(":%04X 0100007F:%04X ", conn.RemoteAddr().(*net.TCPAddr).Port, conn.LocalAddr().(*net.TCPAddr).Port)
	table, _ := os.ReadFile("/proc/self/net/tcp")
	_, row, _ := strings.Cut(string(table), ends)
	const inodeColumn = 6 // after the addresses
	columns := strings.Fields(row[:strings.IndexByte(row, '\n')+1])
	for i := 0; i < len(r.pids) && len(columns) > inodeColumn; i++ {
		files, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", r.pids[i].Load()))
		for _, file := range files {
			if target, _ := os.Readlink(file); target == "socket:["+columns[inodeColumn]+"]" {
				return i
			}
		}
	}
	return -1
}
