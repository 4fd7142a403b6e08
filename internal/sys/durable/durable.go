// Package durable changes ordinary files so that a power cut leaves the old version or the new one.
// Its calls block until the change is on the disk, so a lane must never make them.
package durable

import (
	"errors"
	"io"
	"os"
	"path/filepath"
)

// TempSuffix ends the name of a file that Replace has not finished.
const TempSuffix = ".new"

// Replace atomically gives path the contents that fill writes. Other hard links
// to the old file keep the old contents.
func Replace(path string, fill func(io.Writer) error) error {
	temp := path + TempSuffix
	f, err := os.OpenFile(temp, os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err != nil {
		return err
	}
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	if err = errors.Join(err, f.Close()); err == nil {
		err = os.Rename(temp, path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(temp))
	}
	return SyncDir(filepath.Dir(path))
}

// WriteFile is Replace for contents that are in memory.
func WriteFile(path string, data []byte) error {
	return Replace(path, func(w io.Writer) error {
		_, err := w.Write(data)
		return err
	})
}

// SyncDir makes the names in a folder durable.
func SyncDir(dir string) error {
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}
