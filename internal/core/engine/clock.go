package engine

import "time"

// entryTime returns the wall time for an entry that is proposed now. Every proposal gets its time here.
func (g *group) entryTime() time.Time { return g.lane.now }
