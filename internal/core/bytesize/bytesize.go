// Package bytesize reads and spells numbers of bytes, for files, flags and settings alike.
package bytesize

import (
	"fmt"
	"math"
	"strconv"
	"strings"
)

var units = []struct {
	name  string
	bytes int64
}{{"TiB", 1 << 40}, {"GiB", 1 << 30}, {"MiB", 1 << 20}, {"KiB", 1 << 10}, {"B", 1}, {"", 1}}

// Parse reads a size such as "64MiB". It refuses "MB", which people mean in two ways.
func Parse(s string) (int64, error) {
	for _, unit := range units {
		digits, ok := strings.CutSuffix(strings.ToLower(strings.TrimSpace(s)), strings.ToLower(unit.name))
		n, err := strconv.ParseInt(strings.TrimSpace(digits), 10, 64)
		if ok && err == nil && n >= 0 && n <= math.MaxInt64/unit.bytes {
			return n * unit.bytes, nil
		}
	}
	return 0, fmt.Errorf("%q is not a size: write a whole number and B, KiB, MiB, GiB or TiB", s)
}

// Format spells a size exactly, as Parse reads it.
func Format(n int64) string {
	for _, unit := range units {
		if n != 0 && n%unit.bytes == 0 {
			return strconv.FormatInt(n/unit.bytes, 10) + unit.name
		}
	}
	return "0"
}
