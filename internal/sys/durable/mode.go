package durable

import (
	"io"
	"io/fs"
	"os"
)

// ReplaceMode is Replace for a file that must have exactly these permissions.
func ReplaceMode(path string, mode fs.FileMode, fill func(io.Writer) error) error {
	return Replace(path, func(w io.Writer) error {
		if err := os.Chmod(path+TempSuffix, mode.Perm()); err != nil {
			return err
		}
		return fill(w)
	})
}
