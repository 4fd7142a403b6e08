package pager

import "github.com/eyewall-io/eyewall/internal/core/wire"

const (
	// maxDepth bounds the pages that are asked for and not yet taken. The first windows
	// of their fragments fit together in a socket buffer of Linux's default size.
	maxDepth = 4
	// maxPageBytes is where larger pages stop saving much.
	maxPageBytes = 4 * wire.PageBytes
)

// pace is how much to ask for. It starts low, which wastes little on a reader that wants few
// records. Large pages cost less for each byte, but a slow path would not bring them in time and a
// busy replica could not keep them. So pages grow only after several have come with no trouble.
type pace struct {
	depth     int
	pageBytes uint64
	// smooth counts the pages that have come with no trouble since pageBytes changed.
	smooth int
	// The last page had count records, of size bytes in all.
	count, size uint64
}

func newPace() pace { return pace{depth: 1, pageBytes: wire.PageBytes, count: 1, size: wire.PageBytes} }

func (p *pace) restart() { p.depth, p.pageBytes, p.smooth = 1, wire.PageBytes, 0 }

// records guesses how many make a page.
func (p *pace) records() uint64 { return max((p.count*p.pageBytes+p.size/2)/p.size, 1) }

// limit is a page's bound in bytes. It lets the records be twice the guessed size before a page falls short.
func (p *pace) limit() uint64 { return 2 * p.pageBytes }

// learn adjusts the pace after a page that has records.
func (p *pace) learn(count, bytes uint64, smooth bool) {
	p.count, p.size = count, bytes+count // a replica may count a byte more for each record
	p.depth = min(2*p.depth, maxDepth)
	if p.smooth++; !smooth {
		p.pageBytes, p.smooth = wire.PageBytes, 0
	} else if p.smooth == 2*maxDepth {
		p.pageBytes, p.smooth = min(2*p.pageBytes, maxPageBytes), 0
	}
}
