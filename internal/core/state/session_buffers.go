package state

import "bytes"

// joinBuffers lends sessions room to join their pieces in, so that a busy client's
// requests cost no allocation. There are only a few: a crowd of half-sent requests
// must hold no more memory than it has sent.
type joinBuffers struct {
	loans [4]struct {
		room []byte
		to   *session
	}
	turn int
}

// joinBufferBytes holds a request that a client has packed, or one 64 KiB record.
const joinBufferBytes = 68 << 10

// lend gives room to a session that has no pieces. If none is free, it takes that of
// another session, whose pieces are copied out.
func (b *joinBuffers) lend(s *session) {
	for range b.loans {
		if b.loans[b.turn].to == nil {
			break
		}
		b.turn = (b.turn + 1) % len(b.loans)
	}
	loan := &b.loans[b.turn]
	switch {
	case loan.room == nil:
		loan.room = make([]byte, 0, joinBufferBytes)
	case loan.to != nil:
		b.turn = (b.turn + 1) % len(b.loans)
		if len(loan.to.joined) <= joinBufferBytes { // else it has outgrown the room
			loan.to.joined = bytes.Clone(loan.to.joined)
		}
	}
	loan.to, s.joined = s, loan.room
}

func (b *joinBuffers) takeBack(s *session) {
	for i := range b.loans {
		if b.loans[i].to == s {
			b.loans[i].to = nil
		}
	}
}
