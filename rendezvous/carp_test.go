package rendezvous

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/coopcache/coopcache"
	"github.com/coopcache/coopcache/internal/placetest"
)

var buildCARP, buildSquid = placetest.Of(NewCARP), placetest.Of(NewSquid)

func TestCARP(t *testing.T) {
	placetest.Contract(t, buildCARP)
	placetest.IgnoresOrder(t, buildCARP)
}

func TestSquid(t *testing.T) { placetest.Contract(t, buildSquid) }

func TestGoldenCARP(t *testing.T) {
	placetest.Golden(t, buildCARP, placetest.Members(20, 2000, 3000, 8000, 1e4/3), "13eea3ef41ceeeae")
	placetest.Golden(t, buildSquid, placetest.Members(20, 2000, 3000, 8000, 1e4/3), "111d6f6030333276")
}

// A last bit that differed would move too few keys for a placement to show it.
func TestGoldenMultipliersAndLogarithms(t *testing.T) {
	members := placetest.Members(100)
	for i := range members {
		members[i].Weight = float64(7+i*i) / 3
	}
	xs, err := multipliers(members)
	if err != nil {
		t.Fatal(err)
	}
	sum := sha256.Sum256(fmt.Appendf(nil, "%x %x", xs, *sharedLogs()))
	if got, want := fmt.Sprintf("%x", sum[:8]), "8892729f87102e3e"; got != want {
		t.Errorf("the digest is %s; want %s", got, want)
	}
}

func TestGoldenSquidMatchesEveryRecordedRow(t *testing.T) {
	recordings := placetest.Recordings(t, "testdata/squid.tsv")
	if len(recordings) != 8 {
		t.Fatalf("found %d recordings; want 8", len(recordings))
	}
	for _, r := range recordings {
		t.Run(r.Name, func(t *testing.T) {
			if r.Name != "tiny-weight" {
				r.Check(t, buildSquid)
				return
			}
			_, err := NewSquid(r.Members)
			if !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), `"tiny"`) || !strings.Contains(err.Error(), "0.1%") {
				t.Errorf("got %v", err)
			}
		})
	}
}

func recordedArrays(t *testing.T) map[string]*CARP {
	arrays := map[string]*CARP{}
	for _, r := range placetest.Recordings(t, "testdata/squid.tsv") {
		if c, err := NewSquid(r.Members); err == nil {
			arrays[r.Name] = c
		}
	}
	return arrays
}

func TestSquidNormalisesAsRecorded(t *testing.T) {
	c := recordedArrays(t)["mixed7"]
	for _, row := range placetest.Rows(t, "testdata/squid-urls.tsv") {
		if url, owner := SquidURL(row[0]), c.Owner(row[0]); url != row[2] || owner != row[1] {
			t.Errorf("%s: hashed %s and chose %s; recorded %s and %s", row[0], url, owner, row[2], row[1])
		}
	}
}

func TestSquidScoresAsRecorded(t *testing.T) {
	c := recordedArrays(t)["mixed7"]
	for _, row := range placetest.Rows(t, "testdata/squid-scores.tsv") {
		scores := c.appendBest(nil, row[0], 7)
		i := slices.IndexFunc(scores, func(s carpScore) bool { return s.id == row[1] })
		if got := fmt.Sprintf("%.0f", scores[i].score); got != row[3] {
			t.Errorf("%s at %s: scored %s; recorded %s", row[0], row[1], got, row[3])
		}
	}
}

func TestSquidHashesAndMultipliersAsRecorded(t *testing.T) {
	arrays := recordedArrays(t)
	arrays["equal10"] = buildSquid.Must(t, placetest.Members(10)).(*CARP)
	var got, want []string
	var c *CARP
	for _, row := range placetest.Rows(t, "testdata/squid-members.txt") {
		switch f := strings.Fields(row[0]); {
		case f[0] == "##":
			c = arrays[f[1]]
		case c == nil:
		case f[0] == "Hostname":
			for _, m := range c.members {
				got = append(got, fmt.Sprintf("%s %x %f", m.id, m.hash, m.multiplier))
			}
		default:
			want = append(want, strings.Join(f[:3], " "))
		}
	}
	slices.Sort(got)
	slices.Sort(want)
	if len(want) == 0 || !slices.Equal(got, want) {
		t.Errorf("got %q; recorded %q", got, want)
	}
}

func TestSquidAcceptsAShareOfExactlyATenthPercent(t *testing.T) {
	buildSquid.Must(t, placetest.Members(2, 1, 999))
}

// draftOwner follows the draft's formulas with other arithmetic than the package's.
func draftOwner(members []coopcache.Member, url string) (owner string) {
	word := func(n uint64) uint64 { return n % (1 << 32) }
	rotate := func(n uint64, by int) uint64 { return word(n<<by | n>>(32-by)) }
	spread := func(n uint64) uint64 { return rotate(word(n+n*0x62531965), 21) }
	hash := func(s string) (h uint64) {
		for _, c := range []byte(s) {
			h = word(h + rotate(h, 19) + uint64(c))
		}
		return h
	}
	x, last, product, best := 0.0, 0.0, 1.0, -1.0
	for k, m := range members {
		r, p := float64(len(members)-k), m.Weight/totalWeight(members)
		x = math.Pow(r*(p-last)/product+math.Pow(x, r), 1/r)
		last, product = p, product*x
		if score := float64(spread(hash(url)^spread(hash(strings.ToLower(m.ID))))) * x; score > best {
			owner, best = m.ID, score
		}
	}
	return owner
}

func TestCARPFollowsTheDraft(t *testing.T) {
	members := []coopcache.Member{{ID: "Alpha", Weight: 1}, {ID: "bravo", Weight: 2}, {ID: "CHARLIE", Weight: 2}, {ID: "delta", Weight: 7}}
	p := buildCARP.Must(t, members)
	for _, url := range placetest.URLs(2000) {
		if got, want := p.Owner(url+"É"), draftOwner(members, url+"É"); got != want {
			t.Fatalf("%s belongs to %s; want %s", url, got, want)
		}
	}
}

func TestCARPRefusesWhatItCannotPlace(t *testing.T) {
	for _, members := range [][]coopcache.Member{
		{{ID: "cache"}, {ID: "Cache"}},
		{{ID: "cache", Weight: 1e-300}, {ID: "other", Weight: 1e300}},
		{{ID: "cache", Weight: math.MaxFloat64}, {ID: "other", Weight: math.MaxFloat64}},
	} {
		if _, err := NewCARP(members); !errors.Is(err, coopcache.ErrConfig) || !strings.Contains(err.Error(), `"cache"`) {
			t.Errorf("%v: got %v", members, err)
		}
	}
}

func FuzzSquidURL(f *testing.F) {
	for _, url := range []string{"", "key", "HTTP://U:P@Example.COM.:080?q", "ftp://joe@[::1]:21", "/a?u=http://B", "x://:0"} {
		f.Add(url)
	}
	f.Fuzz(func(t *testing.T, url string) {
		once := SquidURL(url)
		if twice := SquidURL(once); twice != once {
			t.Errorf("%q became %q and then %q", url, once, twice)
		}
	})
}
