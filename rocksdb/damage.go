package rocksdb

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/rocks"
)

// RocksDB's C API gives errors only as text.
var (
	damagePlace = regexp.MustCompile(`.*/(\d+\.sst)(?: offset (\d+))?`)
	newerFormat = regexp.MustCompile(`Column families not opened`)
	incomplete  = regexp.MustCompile(`No such file or directory|Column family not found`)
)

func isDamage(err error) bool { return strings.HasPrefix(err.Error(), "Corruption:") }

func parseDamage(message string, compaction bool) *rocks.Damage {
	d := &rocks.Damage{Offset: -1, Compaction: compaction, Message: message}
	if m := damagePlace.FindStringSubmatch(message); m != nil {
		d.Table = m[1]
		if offset, err := strconv.ParseInt(m[2], 10, 64); err == nil {
			d.Offset = offset
		}
	}
	return d
}
