package transport

import (
	"crypto/ed25519"
	"encoding/hex"
	"slices"
	"testing"
)

// The bytes of docs/formats.md. Released nodes speak them, so they never change.
const (
	goldenHello   = "01 01 00 00 00000000 0000000000000000 00000009 00000000 636f6f706361636865"
	goldenRequest = "01 02 80 00 0000ea60 0000000000000001 00000003 00000005 6b6579 76616c7565"
	goldenReply   = "01 03 00 00 00000000 0000000000000001 00000003 00000005 6b6579 76616c7565"
	goldenError   = "01 04 00 00 00000000 0000000000000001 00000002 00000000 6e6f"
	goldenRefusal = "01 05 00 00 00000000 0000000000000001 00000002 00000000 6e6f"
	goldenPing    = "01 06 00 00 00000000 0000000000000000 00000000 00000000"
	goldenPong    = "01 07 00 00 00000000 0000000000000000 00000000 00000000"
)

var goldenMessage = Message{Head: []byte("key"), Body: []byte("value")}

func TestListenerSpeaksTheGoldenBytes(t *testing.T) {
	p := rawDial(t, listen(t, Config{}, echo).Addr()).greeted()
	p.say(goldenRequest)
	p.expect(goldenReply)
	p.say(goldenPing)
	p.expect(goldenPong)
}

func TestCallerSpeaksTheGoldenBytes(t *testing.T) {
	for answer, want := range map[string]error{goldenReply: nil, goldenError: ErrRemote, goldenRefusal: ErrOverloaded} {
		l, a := rawListen(t), listen(t, Config{DialOnly: true}, nil)
		results := make(chan result, 1)
		go func() {
			m, err := send(a, l.Addr().String(), goldenMessage)
			results <- result{m, err}
		}()
		p := rawAccept(t, l).greeted()
		p.expect(goldenRequest)
		p.say(answer)
		r := <-results
		if want != nil {
			wantText(t, r.err, want, `"no"`)
		} else if string(r.msg.Head) != "key" || string(r.msg.Body) != "value" {
			t.Errorf("got %q and %v", r.msg, r.err)
		}
	}
}

func TestWhatALaterReleaseOffersInItsHelloIsIgnored(t *testing.T) {
	const laterHello = "01 01 00 00 00000000 0000000000000000 0000000b 00000000 636f6f706361636865 ffff"
	p := rawDial(t, listen(t, Config{}, echo).Addr())
	p.say(laterHello)
	p.expect(goldenHello)

	l, a := rawListen(t), listen(t, Config{DialOnly: true}, nil)
	errs := make(chan error, 1)
	go func() { _, err := send(a, l.Addr().String(), goldenMessage); errs <- err }()
	p = rawAccept(t, l)
	p.expect(goldenHello)
	p.say(laterHello)
	p.expect(goldenRequest)
	p.say(goldenReply)
	must(t, <-errs)
}

func TestServicesAndLimitsKeepTheirNumbers(t *testing.T) {
	got := []int{int(ServiceDHT), int(ServiceBackup), int(ServiceArray), int(ServiceP2P), int(ServiceUser), MaxHeadSize, MaxBodySize, maxErrorSize}
	if want := []int{1, 2, 3, 4, 128, 0x100000, 0x1010000, 1024}; !slices.Equal(got, want) {
		t.Errorf("got %d, want %d", got, want)
	}
}

// Nodes of different releases must derive the same key. OpenSSL gives this one too.
func TestSecretGivesTheGoldenKey(t *testing.T) {
	cfg, err := secretTLS(testSecret)
	must(t, err)
	const want = "8bf3554a4d20fe944925d16cc5f654d62a9a6206cdfb0f52842c4bb385394cff"
	if got := hex.EncodeToString(cfg.Certificates[0].PrivateKey.(ed25519.PrivateKey).Seed()); got != want {
		t.Errorf("seed is %s, want %s", got, want)
	}
}
