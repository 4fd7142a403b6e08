package reads

import (
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
	"github.com/eyewall-io/eyewall/internal/storage/memstore"
)

func TestTheServerJudgesEachReadByItsOwnSnapshot(t *testing.T) {
	atEnd, ahead, deposed := read(t, 1, wire.Causal, wire.Vector{}), read(t, 2, wire.Causal, wire.Vector{1}), read(t, 3, wire.Weak, wire.Vector{})
	deposed.Valid = func() bool { return false }
	results := map[*Read]Result{}
	server := Server{Store: memstore.New(), Logs: 2}
	early := server.Serve([]*Read{atEnd, ahead, deposed}, func(r *Read, result Result) { results[r] = result })

	equal(t, "only the read that is ahead of the store is handed back", len(results) == 2 && len(early) == 1 && early[0] == ahead, true)
	equal(t, "a read at a stream's end may be parked", results[atEnd].MayPark, true)
	equal(t, "a read that is no longer valid", results[deposed].Status, wire.StatusRetry)
}
