package backup

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"golang.org/x/sys/unix"

	"github.com/eyewall-io/eyewall/internal/sys/oshost"
	"github.com/eyewall-io/eyewall/internal/sys/wait"
)

// A right is a lock on a file in the folder. Whoever waits for several takes them in the order below.
// They are separate so that a restore, and pruning, can run beside a follower.
type right struct {
	name      string
	open, how int
}

var (
	// following is the right to append to the history.
	following = right{filepath.Join(historyDir, "lock"), os.O_RDWR | os.O_CREATE, unix.LOCK_EX}
	// building is the right to use incoming/. Only its holder replaces the base or removes history.
	building = right{markerFile, os.O_RDWR, unix.LOCK_EX}
	// replacing keeps out those who are reading, for as long as files are renamed and removed.
	replacing = right{".", os.O_RDONLY, unix.LOCK_EX}
	reading   = right{".", os.O_RDONLY, unix.LOCK_SH}
)

const lockPoll = 20 * time.Millisecond

// lock takes a right until Close. If another has it, that is an error unless the caller is patient.
func (f *Folder) lock(ctx context.Context, r right, patient bool) error {
	file, err := os.OpenFile(filepath.Join(f.dir, r.name), r.open, 0o600)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrUnsuitable, err)
	}
	// Other errors mean a file system without locks, which is no reason to go without a backup.
	for errors.Is(unix.Flock(int(file.Fd()), r.how|unix.LOCK_NB), unix.EWOULDBLOCK) {
		if !patient {
			return errors.Join(fmt.Errorf("%s: %w: it is %w", f.dir, ErrUnsuitable, oshost.ErrLocked), file.Close())
		}
		if !wait.For(ctx, lockPoll) {
			return errors.Join(ctx.Err(), file.Close())
		}
	}
	f.locks = append(f.locks, file)
	return nil
}

// holding waits for a right, and has it while use runs.
func (f *Folder) holding(ctx context.Context, r right, use func() error) error {
	held := Folder{dir: f.dir}
	if err := held.lock(ctx, r, true); err != nil {
		return err
	}
	return errors.Join(use(), held.Close())
}

// Close unlocks the folder.
func (f *Folder) Close() (err error) {
	for _, file := range f.locks {
		err = errors.Join(err, file.Close())
	}
	f.locks = nil
	return err
}
