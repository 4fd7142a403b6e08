//go:build !unix

package durable

import "io/fs"

// ChownLike does nothing where files have no Unix owners.
func ChownLike(string, fs.FileInfo) error { return nil }
