package storage

import (
	"sync"

	"github.com/eyewall-io/eyewall/internal/flash"
)

// maxCopyReads bounds the reads that ReadCopy has under way.
const maxCopyReads = 32

// Copy is an entry as the flashlog has it, for a replica that is mending it. The payload
// may be damaged too, and is still of use: it counts towards a bitwise majority.
type Copy struct {
	For     uint16
	Record  flash.Record
	Payload []byte
}

type copyReads struct {
	// started counts the reads whose results have not been taken.
	started int

	mu   sync.Mutex
	done []Copy
}

// ReadCopy starts to read an entry for a replica. With too many reads under way it
// does nothing, and that replica asks again.
func (s *Store) ReadCopy(replica uint16, index uint64) {
	c, cfg := &s.copies, &s.cfg
	if c.started >= maxCopyReads {
		return
	}
	c.started++
	cfg.Runner.Go(func() {
		record, found, _ := cfg.Flash.Read(cfg.Log, index) // whoever asked judges it by its checksum
		c.mu.Lock()
		c.done = append(c.done, Copy{replica, record, found})
		c.mu.Unlock()
		cfg.Wake()
	})
}

// TakeCopies returns the results of the reads that have ended.
func (s *Store) TakeCopies() []Copy {
	c := &s.copies
	if c.started == 0 {
		return nil
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	done := c.done
	c.done, c.started = nil, c.started-len(done)
	return done
}
