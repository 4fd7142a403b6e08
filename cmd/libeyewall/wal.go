package main

// #include "glue.h"
// #include "bridge.h"
import "C"

import (
	"github.com/eyewall-io/eyewall/internal/front/plugin/uri"
	"github.com/eyewall-io/eyewall/internal/front/plugin/walfs"
)

// The plugin is the only caller of these, so they do not check for NULL.

var systems = newTable[*walfs.FS]("file system")

//export eyewall_wal_open
func eyewall_wal_open(text *C.const_char, out *C.uint64_t, allFiles *C.bool) C.eyewall_code {
	return call(func() error {
		u, err := uri.Load(goString(text))
		if err != nil {
			return err
		}
		s, err := walfs.Open(u)
		if err == nil {
			*out, *allFiles = systems.add(s), C.bool(u.AllFiles)
		}
		return err
	})
}

//export eyewall_wal_close
func eyewall_wal_close(fs C.uint64_t) C.eyewall_code {
	return systems.close(fs, (*walfs.FS).Close)
}

//export eyewall_wal_lock
func eyewall_wal_lock(fs C.uint64_t, dir *C.const_char) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error { return s.Lock(goString(dir)) })
}

//export eyewall_wal_unlock
func eyewall_wal_unlock(fs C.uint64_t) C.eyewall_code {
	return systems.with(fs, nil, (*walfs.FS).Unlock)
}

//export eyewall_wal_recovered
func eyewall_wal_recovered(fs C.uint64_t) C.eyewall_code {
	return systems.with(fs, nil, (*walfs.FS).Recovered)
}

//export eyewall_wal_read_current
func eyewall_wal_read_current(fs C.uint64_t, path *C.const_char, out *C.eyewall_buffer) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error {
		text, err := s.ReadCurrent(goString(path))
		if err != nil {
			return err
		}
		return fill(out, []byte(text))
	})
}

//export eyewall_wal_replace_current
func eyewall_wal_replace_current(fs C.uint64_t, from, to *C.const_char) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error { return s.ReplaceCurrent(goString(from), goString(to)) })
}

//export eyewall_wal_restamp
func eyewall_wal_restamp(fs C.uint64_t, dir *C.const_char) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error { return s.Restamp(goString(dir)) })
}

//export eyewall_wal_list
func eyewall_wal_list(fs C.uint64_t, dir *C.const_char, out *C.eyewall_buffer) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error {
		names, err := s.List(goString(dir))
		if err != nil {
			return err
		}
		return fillNames(out, names)
	})
}

//export eyewall_wal_stat
func eyewall_wal_stat(fs C.uint64_t, path *C.const_char, size, modified *C.uint64_t) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error {
		bytes, seconds, err := s.Stat(goString(path))
		if err == nil {
			*size, *modified = C.uint64_t(bytes), C.uint64_t(seconds)
		}
		return err
	})
}

//export eyewall_wal_delete
func eyewall_wal_delete(fs C.uint64_t, path *C.const_char) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error { return s.Delete(goString(path)) })
}

//export eyewall_wal_rename
func eyewall_wal_rename(fs C.uint64_t, from, to *C.const_char) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error { return s.Rename(goString(from), goString(to)) })
}

//export eyewall_wal_truncate
func eyewall_wal_truncate(fs C.uint64_t, path *C.const_char, size C.uint64_t) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error { return s.Truncate(goString(path), uint64(size)) })
}

//export eyewall_wal_create
func eyewall_wal_create(fs C.uint64_t, path *C.const_char, isWAL C.bool, out *C.uint64_t) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error {
		w, err := s.Create(goString(path), bool(isWAL))
		if err == nil {
			*out = writers.add(w)
		}
		return err
	})
}

//export eyewall_wal_reopen
func eyewall_wal_reopen(fs C.uint64_t, path *C.const_char, out, size *C.uint64_t) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error {
		w, err := s.Reopen(goString(path))
		if err == nil {
			*out, *size = writers.add(w), C.uint64_t(w.Size())
		}
		return err
	})
}

//export eyewall_wal_open_reader
func eyewall_wal_open_reader(fs C.uint64_t, path *C.const_char, out *C.uint64_t) C.eyewall_code {
	return systems.with(fs, nil, func(s *walfs.FS) error {
		r, err := s.OpenReader(goString(path))
		if err == nil {
			*out = readers.add(r)
		}
		return err
	})
}
