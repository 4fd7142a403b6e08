package placement

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// VirtualNodes is how many points each host has on the ring.
const VirtualNodes = 64

// ShardPoint returns a shard's place on the ring.
func ShardPoint(shard uint16) uint64 { return point(0, shard) }

// HostPoints returns the places of a host's virtual nodes, in order.
func HostPoints(host uint16) []uint64 {
	points := make([]uint64, VirtualNodes)
	for i := range points {
		points[i] = point(host, uint16(i))
	}
	slices.Sort(points)
	return points
}

// point needs no salt to tell shards from hosts, since no host has the id 0.
func point(host, n uint16) uint64 {
	var name [4]byte
	binary.LittleEndian.PutUint32(name[:], uint32(host)<<16|uint32(n))
	return xxhash.Sum64(name[:])
}

// distance returns how far it is, clockwise, from a shard to the next of a host's points.
func distance(shard uint16, points []uint64) uint64 {
	from := ShardPoint(shard)
	i, _ := slices.BinarySearch(points, from)
	return points[i%len(points)] - from // wraps around
}

// clockwise returns hosts in the order in which a walk from a shard's point meets them.
func clockwise(shard uint16, hosts []*node) []*node {
	return slices.SortedFunc(slices.Values(hosts), func(a, b *node) int {
		return cmp.Compare(distance(shard, a.points), distance(shard, b.points))
	})
}
