package rendezvous

import (
	"errors"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/coopcache/coopcache"
)

const sampleTable = "Proxy Array Information/1.0\r\nArrayEnabled: 1\r\nConfigID: 12345\r\nArrayName: East Coast\r\nListTTL: 900\r\n\r\n" +
	"Cache1 192.0.2.1 8080 http://cache1/array Squid/5.7 3600 UP 100 2048\r\n" +
	"cache2 2001:db8::2 3128 http://cache2/array Squid/5.7 12 DOWN 300 512\r\n" +
	"spare 192.0.2.3 80 http://spare/array Squid/5.7 0 UP 0 0\r\n"

func readSample(t *testing.T, text string) *Membership {
	t.Helper()
	m, err := ReadMembership(strings.NewReader(text))
	if err != nil {
		t.Fatal(err)
	}
	return m
}

func TestMembershipIsWrittenBackAsTheDraftHasIt(t *testing.T) {
	edited := "\ufeff" + strings.NewReplacer("\r\n", "\n", "ListTTL:", "Later: field\nlistttl:\t", " UP ", "  up  ").Replace(sampleTable)
	for _, text := range []string{sampleTable, strings.TrimSpace(edited)} {
		var out strings.Builder
		if n, err := readSample(t, text).WriteTo(&out); err != nil || out.String() != sampleTable || n != int64(out.Len()) {
			t.Errorf("wrote %d bytes, %q: %v", n, out.String(), err)
		}
	}
}

func TestMembershipGivesMembers(t *testing.T) {
	m := readSample(t, sampleTable)
	want := []coopcache.Member{{ID: "Cache1", Addr: "192.0.2.1:8080", Weight: 100}, {ID: "cache2", Addr: "[2001:db8::2]:3128", Weight: 300, Down: true}}
	if got := m.Members(); !reflect.DeepEqual(got, want) || m.TTL != 15*time.Minute {
		t.Errorf("got %+v with TTL %v", got, m.TTL)
	}
}

func TestMalformedMembershipNamesTheCause(t *testing.T) {
	for _, c := range [][3]string{
		{"/1.0", "/2.0", "line 1"},
		{"Enabled: 1", "Enabled: yes", "line 2"},
		{"900", "-1", "line 5: ListTTL"},
		{"ConfigID: 12345\r\n", "", "no ConfigID"},
		{"\r\n\r\n", "\r\n", "blank line"},
		{" 2048", "", "line 7: found 8 fields"},
		{"192.0.2.1", "cache1", "IP address"},
		{"8080", "80800", "port"},
		{"DOWN", "GONE", "line 8: status"},
		{" 300 ", " NaN ", "load factor"},
		{"spare 1", "CACHE1 1", "twice"},
		{sampleTable, "", "no ArrayEnabled"},
	} {
		_, err := ReadMembership(strings.NewReader(strings.Replace(sampleTable, c[0], c[1], 1)))
		if !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%q for %q: got %v; want %q", c[1], c[0], err, c[2])
		}
	}
	if _, err := ReadMembership(strings.NewReader(strings.Repeat("x", MaxMembershipSize+1))); !errors.Is(err, coopcache.ErrTooLarge) {
		t.Errorf("oversize table: got %v", err)
	}
}

func TestMembershipThatWouldNotReadBackIsNotWritten(t *testing.T) {
	for i, spoil := range []func(*Membership){
		func(m *Membership) { m.Name = "a\r\nListTTL: 0" },
		func(m *Membership) { m.TTL = -time.Second },
		func(m *Membership) { m.Proxies[0].Agent = "two words" },
		func(m *Membership) { m.Proxies[0].TableURL = "" },
		func(m *Membership) { m.Proxies[0].Addr = netip.AddrPort{} },
	} {
		m := readSample(t, sampleTable)
		spoil(m)
		var out strings.Builder
		if _, err := m.WriteTo(&out); !errors.Is(err, coopcache.ErrConfig) || out.Len() > 0 {
			t.Errorf("case %d: wrote %q: %v", i, out.String(), err)
		}
	}
}

func FuzzReadMembership(f *testing.F) {
	f.Add(sampleTable)
	f.Fuzz(func(t *testing.T, text string) {
		m, err := ReadMembership(strings.NewReader(text))
		if err != nil {
			return
		}
		var out strings.Builder
		if _, err := m.WriteTo(&out); err != nil {
			t.Fatal(err)
		}
		if again := readSample(t, out.String()); !reflect.DeepEqual(again, m) {
			t.Errorf("%+v read back as %+v", m, again)
		}
	})
}
