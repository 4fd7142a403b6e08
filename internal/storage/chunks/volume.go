package chunks

import (
	"math"
	"os"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// volume is the file system calls that tests replace, to simulate a power cut or a full disk.
type volume interface {
	sync(file *os.File) error
	syncDir(dir string) error
	// free returns how many more bytes fit.
	free(dir string) int64
}

type osVolume struct{}

func (osVolume) sync(file *os.File) error { return file.Sync() }

func (osVolume) syncDir(dir string) error { return durable.SyncDir(dir) }

func (osVolume) free(dir string) int64 {
	var stat unix.Statfs_t
	if unix.Statfs(dir, &stat) != nil || stat.Blocks == 0 { // it does not say
		return math.MaxInt64
	}
	return int64(stat.Bavail) * stat.Bsize
}
