package rocksdb

// #cgo CFLAGS: -Wall -Wextra -Werror -Wno-unused-parameter
// #cgo CXXFLAGS: -std=c++17 -Wall -Wextra -Werror
// #cgo LDFLAGS: -lrocksdb
// #include <stdlib.h>
// #include "shim.h"
import "C"

import (
	"errors"
	"runtime/cgo"
	"unsafe"

	"github.com/linxGnu/grocksdb"
)

// native returns the C handle that is the first field of a grocksdb object.
// grocksdb has no accessor for it, so go.mod's version must stay pinned.
func native[W grocksdb.DB | grocksdb.ColumnFamilyHandle | grocksdb.Options | grocksdb.Snapshot](w *W) unsafe.Pointer {
	if w == nil {
		return nil
	}
	return *(*unsafe.Pointer)(unsafe.Pointer(w))
}

func nativeDB(db *grocksdb.DB) *C.rocksdb_t { return (*C.rocksdb_t)(native(db)) }

func nativeFamily(f *grocksdb.ColumnFamilyHandle) *C.rocksdb_column_family_handle_t {
	return (*C.rocksdb_column_family_handle_t)(native(f))
}

func takeError(message *C.char) error {
	if message == nil {
		return nil
	}
	defer C.free(unsafe.Pointer(message))
	return errors.New(C.GoString(message))
}

// hooks connects a database's background threads to Go.
type hooks struct {
	c     *C.ews_hooks
	owner cgo.Handle
}

func attach(options *grocksdb.Options, s *database) hooks {
	owner, dir := cgo.NewHandle(s), C.CString(s.config.Dir)
	defer C.free(unsafe.Pointer(dir))
	return hooks{C.ews_attach((*C.rocksdb_options_t)(native(options)), dir, C.uintptr_t(owner)), owner}
}

func (h hooks) detach() {
	C.ews_detach(h.c)
	h.owner.Delete()
}

func (h hooks) reopen(path string) error {
	cPath := C.CString(path)
	defer C.free(unsafe.Pointer(cPath))
	return takeError(C.ews_reopen(h.c, cPath))
}

//export ewsBeforeTable
func ewsBeforeTable(owner C.uintptr_t) *C.char {
	if s, ok := cgo.Handle(owner).Value().(*database); ok && s.config.BeforeTable != nil {
		if err := s.config.BeforeTable(); err != nil {
			return C.CString(err.Error())
		}
	}
	return nil
}

//export ewsEvent
func ewsEvent(owner C.uintptr_t, event C.ews_event, message *C.char) {
	s, ok := cgo.Handle(owner).Value().(*database)
	if !ok {
		return
	}
	switch event {
	case C.EWS_FILES_CHANGED:
		s.keepBacklogAllowed()
		s.config.Changed()
	case C.EWS_MEMTABLE_SEALED:
		s.sealed.Store(true)
		s.seals.Add(1)
	case C.EWS_COMPACTION_DAMAGED:
		s.config.Damaged(parseDamage(C.GoString(message), true))
	case C.EWS_FAILED:
		s.fail(errors.New(C.GoString(message)))
	}
}

// flush starts new memtables. It may wait for the old ones to be written even if it need not.
func flush(db *grocksdb.DB, families []*grocksdb.ColumnFamilyHandle, wait bool) error {
	handles := make([]*C.rocksdb_column_family_handle_t, len(families))
	for i, f := range families {
		handles[i] = nativeFamily(f)
	}
	return takeError(C.ews_flush(nativeDB(db), &handles[0], C.size_t(len(handles)), C.bool(wait)))
}

func compact(db *grocksdb.DB, f *grocksdb.ColumnFamilyHandle) error {
	return takeError(C.ews_compact(nativeDB(db), nativeFamily(f)))
}

func sink(db *grocksdb.DB, f *grocksdb.ColumnFamilyHandle, through uint64) (done bool) {
	return bool(C.ews_sink(nativeDB(db), nativeFamily(f), C.uint64_t(through)))
}

func setOptions(db *grocksdb.DB, f *grocksdb.ColumnFamilyHandle, options string) error {
	cOptions := C.CString(options)
	defer C.free(unsafe.Pointer(cOptions))
	return takeError(C.ews_set_options(nativeDB(db), nativeFamily(f), cOptions))
}

func verify(db *grocksdb.DB) error { return takeError(C.ews_verify(nativeDB(db))) }

// cursor reads a range of keys a page at a time.
type cursor struct{ c *C.ews_scan }

func openCursor(db *grocksdb.DB, f *grocksdb.ColumnFamilyHandle, at *grocksdb.Snapshot, from, to []byte) cursor {
	return cursor{C.ews_scan_open(nativeDB(db), nativeFamily(f), (*C.rocksdb_snapshot_t)(native(at)),
		(*C.char)(unsafe.Pointer(unsafe.SliceData(from))), C.size_t(len(from)),
		(*C.char)(unsafe.Pointer(unsafe.SliceData(to))), C.size_t(len(to)))}
}

// next returns a page that is valid until the next call.
func (c cursor) next(maxPairs int) (page []byte, done bool, err error) {
	p := C.ews_scan_next(c.c, C.size_t(maxPairs))
	return unsafe.Slice((*byte)(unsafe.Pointer(p.data)), p.size), p.done != 0, takeError(p.error)
}

// findEntity returns the first key that has named columns. It is valid until close.
func (c cursor) findEntity() (key []byte, found bool, err error) {
	p := C.ews_scan_find_entity(c.c)
	return unsafe.Slice((*byte)(unsafe.Pointer(p.data)), p.size), p.done == 0, takeError(p.error)
}

func (c cursor) close() { C.ews_scan_close(c.c) }
