package rocksdb

// #include "memtable.h"
import "C"

import (
	"runtime/cgo"
	"sync"
	"unsafe"

	"github.com/linxGnu/grocksdb"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// memtables is Go's side of memtable.cc, where a write may replace a key's older version in place.
type memtables struct {
	c *C.ews_memtables
	// readers is read-locked for the whole life of whatever could see an older version: a get,
	// a scan or a snapshot. A write only tries it, so a reader never holds up a write or another reader.
	readers sync.RWMutex
}

func (m *memtables) install(options *grocksdb.Options, h hooks) {
	m.c = C.ews_use_memtables((*C.rocksdb_options_t)(native(options)), C.uintptr_t(h.owner))
}

// write writes a batch with no WAL. Calls must not overlap.
func (m *memtables) write(db *grocksdb.DB, b *store.Batch) error {
	var excluded C.bool
	data := b.Bytes()
	failure := C.ews_write(nativeDB(db), m.c, (*C.char)(unsafe.Pointer(&data[0])), C.size_t(len(data)), &excluded)
	if excluded {
		m.readers.Unlock()
	}
	return takeError(failure)
}

//export ewsExcludeReaders
func ewsExcludeReaders(owner C.uintptr_t) C.bool {
	s, ok := cgo.Handle(owner).Value().(*database)
	return C.bool(ok && s.memtables.readers.TryLock())
}
