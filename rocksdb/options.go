package rocksdb

import (
	"fmt"

	"github.com/linxGnu/grocksdb"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

// The bounds of rocks.Config.MemoryBudget, in bytes.
const (
	defaultBudget = 256 << 20
	minBudget     = 4 << 20
)

// RocksDB starts a new MANIFEST, with the whole list of tables, whenever the old
// one is over a limit. If the list alone is over it, every flush does that. The
// limit cannot change while the store is open, so it leaves the list room to grow.
const (
	minManifestLimit = 32 << 20
	manifestHeadroom = 4
	// listedTableBytes is about what the list holds for a table, besides two keys.
	listedTableBytes = 128
)

func manifestLimitFor(tables []grocksdb.LiveFileMetadata) int64 {
	list := 0
	for _, t := range tables {
		list += listedTableBytes + len(t.SmallestKey) + len(t.LargestKey)
	}
	return max(minManifestLimit, manifestHeadroom*int64(list))
}

// familyNames is in the order of creation, so that RocksDB's ids are the
// store.Family numbers that a Batch carries.
var familyNames = [store.Families]string{"default", "streams", "meta"}

// How far compaction may fall behind before writes wait for it.
const (
	boundedBacklog = `level0_slowdown_writes_trigger=20; level0_stop_writes_trigger=36;
		soft_pending_compaction_bytes_limit=64G; hard_pending_compaction_bytes_limit=256G;`
	unboundedBacklog = `level0_slowdown_writes_trigger=1000000; level0_stop_writes_trigger=1000000;
		soft_pending_compaction_bytes_limit=0; hard_pending_compaction_bytes_limit=0;`
)

// Repair parses table files itself, and relies on each of these.
const tableFormat = `format_version=5; checksum=kCRC32c; block_size=4096; index_type=kBinarySearch;
	index_block_restart_interval=1; enable_index_compression=false;`

// metaOptions gives the Meta family smaller memtables. It is read only at the start, and with many
// clients large memtables would double the memory that sessions take.
func metaOptions(base *grocksdb.Options, budget int64) (*grocksdb.Options, error) {
	return grocksdb.GetOptionsFromString(base, fmt.Sprint("write_buffer_size=", min(budget/4, max(budget/16, 16<<20))))
}

// newOptions splits the budget in half: two memtables, and a block cache that
// also holds the indexes and filters.
func newOptions(budget, manifestLimit int64) (*grocksdb.Options, error) {
	// max_open_files=-1 keeps a scan from opening a table, whose footer ReadWatch would take for a bad block.
	text := fmt.Sprintf(`atomic_flush=true; max_open_files=-1; max_file_opening_threads=2;
		max_background_jobs=2; allow_concurrent_memtable_write=false; bytes_per_sync=1M; allow_fallocate=false;
		stats_dump_period_sec=0; stats_persist_period_sec=0; max_manifest_file_size=%[7]d;
		db_write_buffer_size=%[1]d; write_buffer_size=%[2]d; max_write_buffer_number=2;
		level_compaction_dynamic_level_bytes=true; target_file_size_base=%[3]d; max_bytes_for_level_base=%[4]d;
		compression_per_level=kNoCompression:kNoCompression:kLZ4Compression; %[5]s
		block_based_table_factory={%[6]s filter_policy=bloomfilter:10:false;
			cache_index_and_filter_blocks=true; pin_l0_filter_and_index_blocks_in_cache=true;
			block_cache={capacity=%[1]d; num_shard_bits=2; high_pri_pool_ratio=0.5}}`,
		budget/2, budget/4, min(budget/8, 32<<20), budget, boundedBacklog, tableFormat, manifestLimit)
	base := grocksdb.NewDefaultOptions()
	defer base.Destroy()
	return grocksdb.GetOptionsFromString(base, text)
}
