package caller

import "github.com/eyewall-io/eyewall/internal/core/wire"

// maxPulls is how often a replica is asked for the same fragments before the
// answer is sought afresh.
const maxPulls = 4

// assembly joins the fragments of one answer from one replica.
type assembly struct {
	from   *peer
	handle uint64
	data   []byte
	// have is the length of the prefix that has arrived. early holds the ends of
	// the fragments beyond it, by their offsets.
	have  int
	early map[int]int

	// The fragments now being pulled begin at offset start. count of them have come, and the
	// largest had that many bytes.
	start, count, largest int
	// extra is how many pulls beyond the first asked for them, and widest the highest that extra has been.
	extra, widest int
	// stalls counts the timeouts since the last new fragment.
	stalls int
	// lossy says that a fragment had to be asked for twice.
	lossy bool
}

func (as *assembly) begun() bool { return as.handle != 0 }

func (as *assembly) whole() bool { return as.have == len(as.data) }

// add takes a fragment. The answer is joined in buffer if that has room. It reports whether the
// fragment was new, and whether it was the last one asked for, so that it is time to pull more.
func (as *assembly) add(from *peer, a *wire.Answer, buffer []byte) (isNew, pull bool) {
	if !as.begun() && from != nil {
		if cap(buffer) < a.Total {
			buffer = make([]byte, a.Total)
		}
		*as = assembly{from: from, handle: a.Handle, data: buffer[:a.Total], early: map[int]int{}}
	}
	if from != as.from || a.Handle != as.handle || a.Total != len(as.data) {
		return false, false
	}
	end := a.Offset + len(a.Data)
	if isNew = end > as.have && end > as.early[a.Offset]; isNew {
		copy(as.data[a.Offset:], a.Data)
		as.stalls = 0
		as.extend(a.Offset, end)
	}
	if a.Offset < as.start {
		return isNew, false
	}
	as.count++
	as.largest = max(as.largest, len(a.Data))
	window := (1 + as.extra) * wire.PullWindow
	last := as.count >= window || end == a.Total || end > as.start+window*as.largest-as.largest/2
	as.lossy = as.lossy || last && as.have < end
	// If nothing was gained, the timer pulls again. Otherwise duplicated fragments would cause
	// duplicated pulls, and multiply.
	return isNew, last && !as.whole() && as.have > as.start
}

func (as *assembly) extend(offset, end int) {
	if offset > as.have {
		as.early[offset] = end
		return
	}
	for as.have = end; as.early[as.have] != 0; {
		at := as.have
		as.have = as.early[at]
		delete(as.early, at)
	}
}

// pull asks for the next window, with as many pulls as the path has been able to take.
func (sh *shard) pull(as *assembly, log int, id, seq uint64) {
	as.start, as.count, as.extra = as.have, 0, 0
	step := wire.PullWindow * as.largest
	if !as.lossy && step > 0 {
		as.extra = min(sh.pullDepth.extra, (len(as.data)-as.have-1)/step)
	}
	as.widest = max(as.widest, as.extra)
	receipts := &as.from.receipts[log]
	for i := range 1 + as.extra {
		p := wire.Pull{ID: id, Seq: seq, Handle: as.handle, Offset: as.have + i*step}
		sh.post(as.from, wire.KindPull, log, wire.AppendReceipts(p.Append(sh.begin(as.from, log)), *receipts))
		*receipts = (*receipts)[:0]
	}
}

// acknowledge queues a receipt, which lets the replica forget a whole answer. It goes with the
// next pull; if there is none, or it is lost, the answer just expires.
func (as *assembly) acknowledge(log int) {
	if receipts := &as.from.receipts[log]; len(*receipts) < wire.MaxReceipts {
		*receipts = append(*receipts, as.handle)
	}
}

// pullAgain follows a timeout. It reports false if the answer must be asked for anew.
func (sh *shard) pullAgain(as *assembly, log int, id, seq uint64) bool {
	if as.stalls++; !as.begun() || as.stalls > maxPulls {
		*as = assembly{}
		return false
	}
	as.lossy = true
	sh.pull(as, log, id, seq)
	return true
}
