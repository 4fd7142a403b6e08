package backup

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/server/backup/history"
	"github.com/eyewall-io/eyewall/internal/sys/durable"
)

// era is a base and the unbroken history after it. Between two eras lies a time that the backup does not cover.
type era struct {
	number int
	// store and dir are the folders of the base and of the history.
	store, dir string
	manifest   Manifest
	head       history.Head
	// err says why the manifest or the head cannot be read. based says that the manifest can.
	err   error
	based bool
}

// Span is the moments from one hybrid time through another.
type Span struct{ From, Through uint64 }

func (s Span) String() string {
	return history.FormatTime(s.From) + " to " + history.FormatTime(s.Through)
}

// span is for an era that is based. Without a head, it has only its base's moment.
func (e *era) span() Span {
	from := e.manifest.History.From
	return Span{from, max(from, e.head.Through)}
}

func (f *Folder) eraDir(number int) string {
	return filepath.Join(f.dir, historyDir, strconv.Itoa(number))
}

func (f *Folder) readEra(number int, store string) era {
	e := era{number: number, store: store, dir: f.eraDir(number)}
	switch e.manifest, e.err = readManifest(store); {
	case errors.Is(e.err, fs.ErrNotExist):
		e.err = fmt.Errorf("%s is missing: %w", filepath.Join(store, manifestFile), host.ErrDamaged)
	case e.err != nil:
	case e.manifest.History == nil || e.manifest.History.Era != number || e.manifest.Cluster != f.Manifest.Cluster:
		e.err = fmt.Errorf("%s is not the base of %s: %w", store, e.dir, host.ErrDamaged)
	default:
		e.based = true
		if e.head, e.err = history.ReadHead(e.dir, e.manifest.History.Origin); e.err != nil {
			e.head = history.Head{}
		}
	}
	return e
}

// currentEra reads the era whose base is rocksdb/. The folder must have a history.
func (f *Folder) currentEra() era { return f.readEra(f.Manifest.History.Era, f.Store()) }

// eraNumbers lists the folders in history/ in order, with any that an interruption has left.
func (f *Folder) eraNumbers() (numbers []int, err error) {
	entries, err := os.ReadDir(filepath.Join(f.dir, historyDir))
	for _, entry := range entries {
		if n, bad := strconv.Atoi(entry.Name()); bad == nil && strconv.Itoa(n) == entry.Name() {
			numbers = append(numbers, n)
		}
	}
	if slices.Sort(numbers); errors.Is(err, fs.ErrNotExist) {
		err = nil
	}
	return numbers, err
}

// eras reads them all, the current one last. It fails if any is of a newer format.
func (f *Folder) eras() (eras []era, err error) {
	numbers, err := f.eraNumbers()
	if err != nil {
		return nil, err
	}
	retiring, _ := f.retiring()
	for _, n := range numbers {
		if n == retiring {
			eras = append(eras, f.readEra(n, filepath.Join(f.dir, previousDir)))
		} else if n < f.Manifest.History.Era {
			eras = append(eras, f.readEra(n, filepath.Join(f.eraDir(n), retiredDir)))
		}
	}
	eras = append(eras, f.currentEra())
	for _, e := range eras {
		if errors.Is(e.err, host.ErrNewerFormat) {
			return nil, e.err
		}
	}
	return eras, nil
}

// Coverage is the moments that a backup can give.
type Coverage struct {
	Spans []Span
	// Unreadable names the files for lack of which some are not among them.
	Unreadable error
}

// Covered returns the moments that a folder with a history can give. It reads no data, so it may miss damage.
func Covered(ctx context.Context, dir string) (c Coverage, err error) {
	f := &Folder{dir: dir}
	err = f.holding(ctx, reading, func() error {
		if err := f.loadFollowed(); err != nil {
			return err
		}
		eras, err := f.eras()
		c = coverageOf(eras)
		return err
	})
	return c, err
}

func (f *Folder) loadFollowed() error {
	err := f.load()
	if err == nil && f.Manifest.History == nil {
		err = fmt.Errorf("%s: %w: it has no history", f.dir, ErrUnsuitable)
	}
	return err
}

func coverageOf(eras []era) (c Coverage) {
	for _, e := range eras {
		if c.Unreadable = errors.Join(c.Unreadable, e.err); e.based {
			c.Spans = append(c.Spans, e.span())
		}
	}
	return c
}

func (c Coverage) String() string {
	var texts []string
	for _, s := range c.Spans {
		texts = append(texts, s.String())
	}
	if len(texts) == 0 {
		return "nothing"
	}
	return strings.Join(texts, ", and ")
}

// retiring returns the era of previous/ if that is the base of one that has ended, and else 0.
func (f *Folder) retiring() (int, error) {
	previous, err := readManifest(filepath.Join(f.dir, previousDir))
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, host.ErrDamaged) || err == nil && previous.History == nil {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	current, err := readManifest(f.Store())
	if err != nil || current.History == nil || current.History.Era == previous.History.Era {
		return 0, err
	}
	return previous.History.Era, nil
}

// retirePrevious removes previous/, unless the history of an earlier era needs it.
func (f *Folder) retirePrevious() error {
	previous := filepath.Join(f.dir, previousDir)
	number, err := f.retiring()
	if err != nil {
		return err
	}
	if number == 0 {
		return os.RemoveAll(previous)
	}
	if err := durable.MkdirAll(f.eraDir(number), 0o700); err != nil {
		return err
	}
	if err := os.Rename(previous, filepath.Join(f.eraDir(number), retiredDir)); err != nil {
		return err
	}
	return durable.SyncDir(f.eraDir(number))
}

// removeEra renames the folder first, since a part of one would look like damage.
func (f *Folder) removeEra(number int) error {
	parent := filepath.Join(f.dir, historyDir)
	if err := errors.Join(os.Rename(f.eraDir(number), filepath.Join(parent, discardedDir)), durable.SyncDir(parent)); err != nil {
		return err
	}
	return os.RemoveAll(filepath.Join(parent, discardedDir))
}

const discardedDir = "discarded"

// tidy finishes or undoes what an interruption left. It needs the rights of building and of replacing.
func (f *Folder) tidy() error {
	if previous := filepath.Join(f.dir, previousDir); f.Store() == previous {
		if err := errors.Join(os.Rename(previous, filepath.Join(f.dir, currentDir)), durable.SyncDir(f.dir)); err != nil {
			return err
		}
	}
	numbers, err := f.eraNumbers()
	err = errors.Join(err, f.retirePrevious(), os.RemoveAll(filepath.Join(f.dir, historyDir, discardedDir)))
	if c := f.Manifest.History; err == nil && c != nil && slices.Contains(numbers, c.Era) {
		err = history.RemoveBefore(f.eraDir(c.Era), c.Segment)
	}
	return err
}
