package rocksdb

import (
	"regexp"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/host"
)

// Damage is an error about stored bytes that fail their checksum.
type Damage struct {
	Table      string // the file's name, if RocksDB gave it
	Offset     int64  // of the block, or -1
	Compaction bool   // met by a compaction, which cannot finish until it is repaired
	message    string
}

func (d *Damage) Error() string { return "rocksdb: " + d.message }

// Unwrap makes a Damage match host.ErrDamaged.
func (d *Damage) Unwrap() error { return host.ErrDamaged }

// RocksDB's C API gives errors only as text.
var (
	damagePlace = regexp.MustCompile(`.*/(\d+\.sst)(?: offset (\d+))?`)
	newerFormat = regexp.MustCompile(`Column families not opened`)
	incomplete  = regexp.MustCompile(`No such file or directory|Column family not found`)
)

func isDamage(err error) bool { return strings.HasPrefix(err.Error(), "Corruption:") }

func parseDamage(message string, compaction bool) *Damage {
	d := &Damage{Offset: -1, Compaction: compaction, message: message}
	if m := damagePlace.FindStringSubmatch(message); m != nil {
		d.Table = m[1]
		if offset, err := strconv.ParseInt(m[2], 10, 64); err == nil {
			d.Offset = offset
		}
	}
	return d
}
