package rendezvous

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placing"
)

// MaxMembershipSize is the size of the largest membership table that is read.
const MaxMembershipSize = 4 << 20

const membershipTitle = "Proxy Array Information/"

// A Membership is CARP's Proxy Array Membership Table, version 1.0.
type Membership struct {
	Enabled  bool          // whether clients should use the array
	ConfigID uint32        // changes when the table does
	Name     string        // of the array
	TTL      time.Duration // how long a client may keep the table; whole seconds
	Proxies  []Proxy
}

// A Proxy is one line of a [Membership]. Its strings are printable ASCII without spaces.
type Proxy struct {
	Name       string
	Addr       netip.AddrPort
	TableURL   string        // where this proxy publishes the table
	Agent      string        // its software
	StateTime  time.Duration // how long it has been up or down; whole seconds
	Down       bool
	LoadFactor uint32 // its weight
	CacheMB    uint32
}

// Members returns the list to give to [NewCARP]. A proxy whose load factor is 0
// takes no keys and is left out.
func (m *Membership) Members() []coopcache.Member {
	var members []coopcache.Member
	for _, p := range m.Proxies {
		if p.LoadFactor > 0 {
			members = append(members, coopcache.Member{ID: p.Name, Addr: p.Addr.String(), Weight: float64(p.LoadFactor), Down: p.Down})
		}
	}
	return members
}

// ReadMembership reads a table of version 1.x. It accepts LF for CRLF and a byte
// order mark, and skips header fields that it does not know. A malformed table is
// an error that names the line or the proxy, and wraps [coopcache.ErrConfig].
func ReadMembership(r io.Reader) (*Membership, error) {
	text, err := io.ReadAll(io.LimitReader(r, MaxMembershipSize+1))
	if err != nil {
		return nil, fmt.Errorf("reading a membership table: %w", err)
	}
	if len(text) > MaxMembershipSize {
		return nil, fmt.Errorf("%w: membership table is over %d bytes", coopcache.ErrTooLarge, MaxMembershipSize)
	}
	m := &Membership{}
	fields := map[string]bool{}
	number, inHeader := 0, true
	for line := range strings.Lines(strings.TrimPrefix(string(text), "\ufeff")) {
		number++
		switch line = strings.Trim(line, " \t\r\n"); {
		case number == 1:
			if !strings.HasPrefix(line, membershipTitle+"1.") {
				err = fmt.Errorf("found %.40q; want %q", line, membershipTitle+"1.0")
			}
		case line == "":
			inHeader = false
		case inHeader:
			err = m.parseField(line, fields)
		default:
			err = m.parseProxy(line)
		}
		if err != nil {
			return nil, fmt.Errorf("%w: membership table, line %d: %w", coopcache.ErrConfig, number, err)
		}
	}
	for _, name := range []string{"ArrayEnabled", "ConfigID", "ArrayName", "ListTTL"} {
		if !fields[lowerASCII(name)] {
			return nil, fmt.Errorf("%w: membership table has no %s field", coopcache.ErrConfig, name)
		}
	}
	if err := m.check(); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *Membership) parseField(line string, seen map[string]bool) (err error) {
	name, value, ok := strings.Cut(line, ":")
	if !ok || strings.ContainsAny(name, " \t") {
		return fmt.Errorf("found %.40q; want \"Name: value\", or a blank line before the proxies", line)
	}
	value = strings.Trim(value, " \t")
	seen[lowerASCII(name)] = true
	switch lowerASCII(name) {
	case "arrayenabled":
		if m.Enabled = value == "1"; !m.Enabled && value != "0" {
			err = fmt.Errorf("%s is %.40q; want 0 or 1", name, value)
		}
	case "configid":
		m.ConfigID, err = parseCount(name, value)
	case "arrayname":
		m.Name = value
	case "listttl":
		m.TTL, err = parseSeconds(name, value)
	}
	return err
}

func (m *Membership) parseProxy(line string) error {
	f := strings.Fields(line)
	if len(f) != 9 {
		return fmt.Errorf("found %d fields; want 9: name, IP address, port, table URL, agent, state time, UP or DOWN, load factor, cache size", len(f))
	}
	p := Proxy{Name: f[0], TableURL: f[3], Agent: f[4], Down: lowerASCII(f[6]) == "down"}
	ip, err := netip.ParseAddr(f[1])
	if err != nil {
		return fmt.Errorf("address is %.60q; want an IP address", f[1])
	}
	port, err := strconv.ParseUint(f[2], 10, 16)
	if err != nil {
		return fmt.Errorf("port is %.40q; want 0 to 65535", f[2])
	}
	p.Addr = netip.AddrPortFrom(ip, uint16(port))
	if !p.Down && lowerASCII(f[6]) != "up" {
		return fmt.Errorf("status is %.40q; want UP or DOWN", f[6])
	}
	var errs [3]error
	p.StateTime, errs[0] = parseSeconds("state time", f[5])
	p.LoadFactor, errs[1] = parseCount("load factor", f[7])
	p.CacheMB, errs[2] = parseCount("cache size", f[8])
	m.Proxies = append(m.Proxies, p)
	return errors.Join(errs[:]...)
}

func parseCount(name, s string) (uint32, error) {
	n, err := strconv.ParseUint(s, 10, 32)
	if err != nil {
		return 0, fmt.Errorf("%s is %.40q; want a whole number under 2^32", name, s)
	}
	return uint32(n), nil
}

func parseSeconds(name, s string) (time.Duration, error) {
	n, err := parseCount(name, s)
	return time.Duration(n) * time.Second, err
}

// WriteTo writes the table with CRLF line ends. If a value cannot be written so
// that it reads back, it writes nothing and returns an error that wraps [coopcache.ErrConfig].
func (m *Membership) WriteTo(w io.Writer) (int64, error) {
	if err := m.check(); err != nil {
		return 0, err
	}
	enabled := 0
	if m.Enabled {
		enabled = 1
	}
	var b bytes.Buffer
	fmt.Fprintf(&b, "%s1.0\r\nArrayEnabled: %d\r\nConfigID: %d\r\nArrayName: %s\r\nListTTL: %d\r\n\r\n",
		membershipTitle, enabled, m.ConfigID, m.Name, m.TTL/time.Second)
	for _, p := range m.Proxies {
		status := "UP"
		if p.Down {
			status = "DOWN"
		}
		fmt.Fprintf(&b, "%s %s %d %s %s %d %s %d %d\r\n",
			p.Name, p.Addr.Addr(), p.Addr.Port(), p.TableURL, p.Agent, p.StateTime/time.Second, status, p.LoadFactor, p.CacheMB)
	}
	if b.Len() > MaxMembershipSize {
		return 0, fmt.Errorf("%w: membership table is over %d bytes", coopcache.ErrTooLarge, MaxMembershipSize)
	}
	return b.WriteTo(w)
}

func (m *Membership) check() error {
	if m.Name != "" && !isWord(strings.ReplaceAll(m.Name, " ", "")) || m.Name != strings.TrimSpace(m.Name) {
		return fmt.Errorf("%w: array name %.60q; want printable ASCII with no space at either end", coopcache.ErrConfig, m.Name)
	}
	if !fitsSeconds(m.TTL) {
		return fmt.Errorf("%w: list TTL %v; want 0 to 2^32-1 seconds", coopcache.ErrConfig, m.TTL)
	}
	names := make([]coopcache.Member, len(m.Proxies))
	for i, p := range m.Proxies {
		if !p.Addr.IsValid() || !fitsSeconds(p.StateTime) {
			return fmt.Errorf("%w: proxy %.60q has address %v and state time %v; want an IP address and 0 to 2^32-1 seconds",
				coopcache.ErrConfig, p.Name, p.Addr, p.StateTime)
		}
		for _, field := range [][2]string{{"name", p.Name}, {"address", p.Addr.String()}, {"table URL", p.TableURL}, {"agent", p.Agent}} {
			if !isWord(field[1]) {
				return fmt.Errorf("%w: proxy %.60q has %s %.60q; want one word of printable ASCII", coopcache.ErrConfig, p.Name, field[0], field[1])
			}
		}
		names[i].ID = lowerASCII(p.Name)
	}
	_, err := placing.Listed(names)
	return err
}

func isWord(s string) bool {
	return s != "" && !strings.ContainsFunc(s, func(r rune) bool { return r <= ' ' || r > '~' })
}

func fitsSeconds(d time.Duration) bool { return d >= 0 && d/time.Second <= math.MaxUint32 }
