package main

// #include "glue.h"
// #include "bridge.h"
import "C"

import (
	"unsafe"

	"github.com/eyewall-io/eyewall/internal/front/plugin/dbfs"
	"github.com/eyewall-io/eyewall/internal/front/plugin/uri"
)

// The plugin is the only caller of these, so they do not check for NULL.

var (
	databases = newTable[*dbfs.FS]("file system")
	tables    = newTable[*dbfs.Table]("table")
)

//export eyewall_db_open
func eyewall_db_open(text *C.const_char, out *C.uint64_t) C.eyewall_code {
	return call(func() error {
		u, err := uri.Load(goString(text))
		if err != nil {
			return err
		}
		s, err := dbfs.Open(u)
		if err == nil {
			*out = databases.add(s)
		}
		return err
	})
}

//export eyewall_db_close
func eyewall_db_close(fs C.uint64_t) C.eyewall_code { return databases.close(fs, (*dbfs.FS).Close) }

//export eyewall_db_unlock
func eyewall_db_unlock(fs C.uint64_t) C.eyewall_code {
	return databases.with(fs, nil, (*dbfs.FS).Unlock)
}

//export eyewall_db_owns
func eyewall_db_owns(fs C.uint64_t) C.bool {
	s, err := databases.get(fs)
	return C.bool(err == nil && s.Owns())
}

//export eyewall_db_has_dir
func eyewall_db_has_dir(fs C.uint64_t, dir *C.const_char) C.bool {
	s, err := databases.get(fs)
	return C.bool(err == nil && s.HasDir(goString(dir)))
}

//export eyewall_db_lock
func eyewall_db_lock(fs C.uint64_t, dir *C.const_char) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error { return s.Lock(goString(dir)) })
}

//export eyewall_db_name_dir
func eyewall_db_name_dir(fs C.uint64_t, dir *C.const_char, forWAL C.bool) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error { return s.NameDir(goString(dir), bool(forWAL)) })
}

//export eyewall_db_delete
func eyewall_db_delete(fs C.uint64_t, path *C.const_char) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error { return s.Delete(goString(path)) })
}

//export eyewall_db_rename
func eyewall_db_rename(fs C.uint64_t, from, to *C.const_char) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error { return s.Rename(goString(from), goString(to)) })
}

//export eyewall_db_link
func eyewall_db_link(fs C.uint64_t, from, to *C.const_char) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error { return s.Link(goString(from), goString(to)) })
}

//export eyewall_db_truncate
func eyewall_db_truncate(fs C.uint64_t, path *C.const_char, size C.uint64_t) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error { return s.Truncate(goString(path), uint64(size)) })
}

//export eyewall_db_list
func eyewall_db_list(fs C.uint64_t, path *C.const_char, out *C.eyewall_buffer) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error {
		names, err := s.List(goString(path))
		if err == nil {
			err = fillNames(out, names)
		}
		return err
	})
}

//export eyewall_db_stat
func eyewall_db_stat(fs C.uint64_t, path *C.const_char, size, modified *C.uint64_t) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error {
		bytes, seconds, err := s.Stat(goString(path))
		if err == nil {
			*size, *modified = C.uint64_t(bytes), C.uint64_t(seconds)
		}
		return err
	})
}

//export eyewall_db_create
func eyewall_db_create(fs C.uint64_t, path *C.const_char, out *C.uint64_t) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error {
		w, err := s.Create(goString(path))
		if err == nil {
			*out = writers.add(w)
		}
		return err
	})
}

//export eyewall_db_reopen
func eyewall_db_reopen(fs C.uint64_t, path *C.const_char, out, size *C.uint64_t) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error {
		w, err := s.Reopen(goString(path))
		if err == nil {
			*out, *size = writers.add(w), C.uint64_t(w.Size())
		}
		return err
	})
}

//export eyewall_db_open_reader
func eyewall_db_open_reader(fs C.uint64_t, path *C.const_char, out *C.uint64_t) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error {
		r, err := s.OpenReader(goString(path))
		if err == nil {
			*out = readers.add(r)
		}
		return err
	})
}

//export eyewall_db_open_table
func eyewall_db_open_table(fs C.uint64_t, path *C.const_char, out *C.eyewall_table) C.eyewall_code {
	return databases.with(fs, nil, func(s *dbfs.FS) error {
		t, err := s.OpenTable(goString(path))
		if err == nil {
			fd, salt := t.Cache.Raw()
			*out = C.eyewall_table{handle: tables.add(t), size: C.uint64_t(t.Size()), fd: C.int(fd), salt: C.uint32_t(salt)}
		}
		return err
	})
}

//export eyewall_db_read_table
func eyewall_db_read_table(table, offset C.uint64_t, into *C.char, size C.size_t) C.eyewall_code {
	return tables.with(table, nil, func(t *dbfs.Table) error {
		_, err := t.ReadAt(unsafe.Slice((*byte)(unsafe.Pointer(into)), size), uint64(offset))
		return err
	})
}

//export eyewall_db_close_table
func eyewall_db_close_table(table C.uint64_t) C.eyewall_code {
	return tables.close(table, (*dbfs.Table).Close)
}
