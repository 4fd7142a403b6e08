package bench

import "math/rand/v2"

// PopularKeys draws keys as the YCSB workloads do, for load that goes by another protocol.
type PopularKeys struct {
	zipf zipfian
	keys int
}

// NewPopularKeys draws from the first so many of the workloads' keys.
func NewPopularKeys(keys int) PopularKeys { return PopularKeys{newZipfian(keys), keys} }

// Next is safe for concurrent use.
func (p PopularKeys) Next() []byte { return Key(scatter(p.zipf.rank(rand.Float64()), p.keys)) }

// scatter spreads the popular keys over the key space, as YCSB does.
func scatter(rank, keys int) int {
	const prime = 2654435761
	return rank * prime % keys
}
