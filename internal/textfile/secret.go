package textfile

import (
	"bytes"
	"unicode"
)

// ReadSecret returns the [Secret] in a file of at most limit bytes.
func ReadSecret(path string, limit int64) ([]byte, error) {
	raw, err := readRaw(path, limit)
	return Secret(raw), err
}

// Secret returns the secret that a file holds. Text in UTF-16 or UTF-32 is decoded.
// Anything else only loses a UTF-8 byte-order mark and the blanks around it. Even
// a CRLF between two lines stays, since the first release derives its keys from that.
func Secret(raw []byte) []byte {
	e := detect(raw)
	if text, err := Decode(raw); err == nil && e.width > 1 && isWritten(text, e) {
		return bytes.TrimSpace(text)
	}
	return bytes.TrimSpace(bytes.TrimPrefix(raw, []byte(byteOrderMark)))
}

// maxBlocks allows ASCII, one other alphabet, and punctuation.
const maxBlocks = 3

// isWritten tells text from random bytes that happen to decode. One binary secret
// in 128 starts like UTF-16, and most pairs of bytes are characters there. But
// they are strewn over all of Unicode, whereas what people write keeps to a few
// blocks of 256, or else, as in Chinese, is known by its last line's end.
func isWritten(text []byte, e encoding) bool {
	blocks := map[rune]bool{}
	for _, r := range string(text) {
		if !unicode.IsGraphic(r) && !unicode.IsSpace(r) {
			return false
		}
		blocks[r>>8] = true
	}
	return e.width != 2 || len(blocks) <= maxBlocks || bytes.HasSuffix(text, []byte("\n"))
}
