package rocksdb

import (
	"encoding/binary"
	"math/rand/v2"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/rocks"
)

const benchKeys = 1 << 20

func benchKey(key []byte, n int) []byte {
	return binary.BigEndian.AppendUint64(append(key[:0], "user:000"...), uint64(n))
}

// BenchmarkPut writes random keys in batches of the size that a busy replica makes.
func BenchmarkPut(b *testing.B) {
	s := create(b, rocks.Config{})
	var batch store.Batch
	var key []byte
	value := make([]byte, 16)
	for b.Loop() {
		key = benchKey(key, rand.N(benchKeys))
		if batch.Put(store.Keys, key, value); batch.Len() == 2000 {
			must(b, s.Write(&batch))
			batch.Reset()
		}
	}
}

func BenchmarkGet(b *testing.B) {
	s := create(b, rocks.Config{})
	var batch store.Batch
	var key []byte
	for n := range benchKeys {
		batch.Put(store.Keys, benchKey(key, n), make([]byte, 16))
	}
	must(b, s.Write(&batch))
	must(b, s.Flush())
	for b.Loop() {
		key = benchKey(key, rand.N(benchKeys))
		_, err := s.Get(store.Keys, key)
		must(b, err)
	}
}
