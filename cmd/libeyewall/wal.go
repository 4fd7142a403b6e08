package main

// #include "glue.h"
// #include "wal.h"
import "C"

import (
	"unsafe"

	"github.com/eyewall-io/eyewall/internal/walfs"
)

// The plugin is the only caller of these, so they do not check for NULL.

var (
	systems = newTable[walfs.FS]("file system")
	writers = newTable[walfs.Writer]("WAL file")
	readers = newTable[walfs.Reader]("WAL file")
)

//export eyewall_wal_open
func eyewall_wal_open(uri *C.const_char, out *C.uint64_t) C.eyewall_code {
	return call(func() error {
		s, err := walfs.Open(goString(uri))
		if err == nil {
			*out = systems.add(s)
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
		var joined []byte
		for _, name := range names {
			joined = append(append(joined, name...), '/')
		}
		return fill(out, joined)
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

//export eyewall_wal_write
func eyewall_wal_write(writer C.uint64_t, data C.eyewall_bytes) C.eyewall_code {
	return writers.with(writer, nil, func(w *walfs.Writer) error {
		_, err := w.Write(unsafe.Slice((*byte)(data.data), data.size))
		return err
	})
}

//export eyewall_wal_truncate_writer
func eyewall_wal_truncate_writer(writer, size C.uint64_t) C.eyewall_code {
	return writers.with(writer, nil, func(w *walfs.Writer) error { return w.Truncate(uint64(size)) })
}

//export eyewall_wal_close_writer
func eyewall_wal_close_writer(writer C.uint64_t) C.eyewall_code {
	return writers.close(writer, (*walfs.Writer).Close)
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

//export eyewall_wal_read
func eyewall_wal_read(reader C.uint64_t, into *C.char, size C.size_t, got *C.size_t) C.eyewall_code {
	return readers.with(reader, nil, func(r *walfs.Reader) error {
		n, err := r.Fill(unsafe.Slice((*byte)(unsafe.Pointer(into)), size))
		*got = C.size_t(n)
		return err
	})
}

//export eyewall_wal_close_reader
func eyewall_wal_close_reader(reader C.uint64_t) C.eyewall_code {
	return readers.close(reader, nil)
}
