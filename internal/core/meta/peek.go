package meta

import (
	"errors"
	"path/filepath"

	"github.com/eyewall-io/eyewall/internal/core/host"
)

// Peek reads the newest state as Open does, but mends nothing.
func Peek(fsys host.FS, dir string) (State, error) {
	file, err := fsys.Open(filepath.Join(dir, name))
	if err != nil {
		return State{}, err
	}
	_, state, err := load(file)
	return state, errors.Join(err, file.Close())
}
