package state

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/store"
)

func TestSessionsThatShareJoinBuffersKeepTheirOwnPieces(t *testing.T) {
	var (
		table    sessionTable
		batch    store.Batch
		sessions [12]session
		want     [len(sessions)][]byte
	)
	random := rand.New(rand.NewPCG(1, 0))
	for step := range 3000 {
		// Some sessions are far busier than others, and outgrow their buffers.
		i := min(random.IntN(len(sessions)), random.IntN(len(sessions)))
		s := &sessions[i]
		if random.IntN(20) == 0 {
			table.dropJoined(&batch, s)
			s.size, want[i] = 0, nil
		} else {
			piece := bytes.Repeat([]byte{byte(step)}, 1+random.IntN(8000))
			table.addPiece(&batch, s, piece)
			want[i] = append(want[i], piece...)
		}
		oversized := 0
		for i := range sessions {
			joined := sessions[i].joined
			if !bytes.Equal(joined, want[i]) {
				t.Fatalf("after step %d, session %d holds other pieces than it sent", step, i)
			}
			if cap(joined) > 4*len(joined)+64 {
				oversized++
			}
		}
		if oversized > len(table.buffers.loans) {
			t.Fatalf("after step %d, %d sessions hold far more memory than they have sent", step, oversized)
		}
	}
}
