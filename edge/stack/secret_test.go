package stack

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestSecretIsReadInTheEncodingOfItsFile(t *testing.T) {
	const text, binary = "0123456789\nabcdef", "\xff\xfe\x81\x4e\r\n\x93\x57\x10\x62\xa4\x7b\x09\x88\x33\x91"
	powerShell := "\xff\xfe" + strings.Join(strings.Split("0123456789\r\nabcdef\r\n", ""), "\x00") + "\x00"
	for saved, want := range map[string]string{
		text + "\n":                           text,
		"\uFEFF0123456789\r\nabcdef\r\n":      "0123456789\r\nabcdef", // as in the first release
		powerShell:                            text,
		binary:                                binary,
		powerShell[:2+2*10]:                   "", // too short, though its file is not
		strings.Repeat("x", maxSecretBytes+1): "",
	} {
		path := filepath.Join(t.TempDir(), "secret")
		if err := os.WriteFile(path, []byte(saved), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := (Peers{SecretFile: path}).secret(); string(got) != want || (err != nil) != (want == "") {
			t.Errorf("the file %.60q gives %q, %v; want %q", saved, got, err, want)
		}
	}
}
