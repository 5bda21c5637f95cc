package textfile

import (
	"bytes"
	"encoding/binary"
	"errors"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
	"unicode/utf8"

	"github.com/coopcache/coopcache"
)

// savings returns text in each encoding.
func savings(text string) [][]byte {
	all := [][]byte{[]byte(text)}
	for _, order := range []binary.AppendByteOrder{binary.LittleEndian, binary.BigEndian} {
		var narrow, wide []byte
		for _, unit := range utf16.Encode([]rune(text)) {
			narrow = order.AppendUint16(narrow, unit)
		}
		for _, r := range text {
			wide = order.AppendUint32(wide, uint32(r))
		}
		all = append(all, narrow, wide)
	}
	return all
}

func TestTextIsTheSameHoweverItWasSaved(t *testing.T) {
	for _, text := range []string{"0123456789abcdef", "two lines\nof base64==", "a пароль — длинный", "a 很长的共享密钥不要告诉别人 🔑"} {
		for _, saved := range []string{text + "\n", byteOrderMark + text + "\n", byteOrderMark + strings.ReplaceAll(text+"\n", "\n", "\r\n")} {
			for _, raw := range savings(saved) {
				if got, err := Decode(raw); err != nil || string(got) != text+"\n" {
					t.Errorf("Decode(%q) = %q, %v", raw, got, err)
				}
				if got := Secret(raw); string(got) != text && string(raw) != saved {
					t.Errorf("Secret(%q) = %q", raw, got)
				}
			}
		}
	}
	for _, raw := range savings(byteOrderMark + "пароль без конца строки") {
		if got := Secret(raw); string(got) != "пароль без конца строки" {
			t.Errorf("Secret(%q) = %q", raw, got)
		}
	}
}

// An array that shares such a file would otherwise split in a rolling upgrade.
func TestSecretInUTF8KeepsItsInnerLineEnds(t *testing.T) {
	for _, text := range []string{"one line", "two\nlines", "two\r\nlines"} {
		for _, saved := range []string{text, text + "\r\n", byteOrderMark + text + "\n"} {
			if got := Secret([]byte(saved)); string(got) != text {
				t.Errorf("Secret(%q) = %q", saved, got)
			}
		}
	}
}

func TestBinarySecretIsNotDecodedThoughItStartsLikeText(t *testing.T) {
	rng := rand.NewChaCha8([32]byte{1})
	for _, start := range []string{"", "\xff\xfe", "\xfe\xff", "a\x00", "\x00a", "\xff\xfe\x00\x00", "a\r\nb"} {
		for i := range 20_000 {
			raw := make([]byte, 16<<(i%2))
			_, _ = rng.Read(raw)
			copy(raw, start)
			if got := Secret(raw); !bytes.Equal(got, bytes.TrimSpace(raw)) {
				t.Fatalf("Secret(%q) = %q", raw, got)
			}
		}
	}
}

func TestReadNamesWhatIsWrongWithAFile(t *testing.T) {
	for content, want := range map[string]error{
		"caf\xe9":               ErrNotText, // Latin-1
		"\xff\xfea\x00b":        ErrNotText, // cut short
		"\xff\xfe\x00\xd8a\x00": ErrNotText, // half a surrogate pair
		"over ten bytes":        coopcache.ErrTooLarge,
		"":                      fs.ErrNotExist,
	} {
		path := filepath.Join(t.TempDir(), "settings")
		if content != "" {
			if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		if _, err := Read(path, 10); !errors.Is(err, want) || !strings.Contains(err.Error(), "settings") {
			t.Errorf("%q: %v, want %v and the file's name", content, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, raw := range savings(byteOrderMark + "a: 🔑\r\n") {
		f.Add(raw)
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		text, err := Decode(raw)
		if err == nil && !utf8.Valid(text) || err != nil && !bytes.Contains(raw, Secret(raw)) {
			t.Errorf("Decode gave %q, %v, and Secret %q", text, err, Secret(raw))
		}
	})
}
