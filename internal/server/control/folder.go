package control

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
)

// A folder travels as a version byte and then frames, little-endian:
//
//	wait    0                                            the sender is busy, not stalled
//	file    1 | name length u8 | name | size u64 | bytes | SHA-256
//	reuse   2 | name length u8 | name                    the receiver offered this file
//	end     3 | files u32
//	failed  4 | code u16 | length u16 | message
const (
	folderVersion = 1

	frameWait   = 0
	frameFile   = 1
	frameReuse  = 2
	frameEnd    = 3
	frameFailed = 4

	maxFiles = 100_000
)

// File describes one file of a folder.
type File struct {
	Name   string `json:"name"`
	Size   int64  `json:"size"`
	SHA256 string `json:"sha256"`
}

type folderRequest struct {
	Have []File `json:"have"`
	Cut  uint64 `json:"cut,omitempty"`
}

var fileName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$`)

// ValidName reports whether a file of this name may travel. No such name leaves its folder.
func ValidName(name string) bool { return fileName.MatchString(name) }

// Describe reads a file to its end.
func Describe(path string) (File, error) { return describe(path, io.Discard) }

// describe also copies the file to w.
func describe(path string, w io.Writer) (File, error) {
	f, err := os.Open(path)
	if err != nil {
		return File{}, err
	}
	defer f.Close()
	sum := sha256.New()
	size, err := io.Copy(io.MultiWriter(sum, w), f)
	if err != nil {
		return File{}, fmt.Errorf("%s: %w", path, err)
	}
	return File{Name: filepath.Base(path), Size: size, SHA256: hex.EncodeToString(sum.Sum(nil))}, nil
}
