package stack

import (
	"fmt"
	"math"
	"strings"

	"github.com/dustin/go-humanize"
)

// A Size is a number of bytes. As text it may have a unit: 64MiB, 1.5GB.
type Size int64

func (s Size) String() string { return strings.ReplaceAll(humanize.IBytes(uint64(s)), " ", "") }

// UnmarshalText accepts a size above zero.
func (s *Size) UnmarshalText(raw []byte) error {
	text := string(raw)
	n, err := humanize.ParseBytes(strings.TrimSpace(text))
	// ParseBytes drops commas, which would read 1,5GiB as fifteen.
	if err != nil || n == 0 || n > math.MaxInt64 || strings.Contains(text, ",") {
		return fmt.Errorf("%.80q is not a size; want a number of bytes above 0, or one with a unit such as 64MiB", text)
	}
	*s = Size(n)
	return nil
}
