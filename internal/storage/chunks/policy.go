package chunks

import (
	"cmp"
	"slices"
	"time"
)

const (
	// A file is worth emptying once a fifth of it is garbage.
	garbageShare = 5
	// settleTime is how long a small amount of garbage must stay unchanged before its file is emptied.
	settleTime = 30 * time.Second
	// Each start and each checkpoint seals a file early. Once there are more small files than this, they
	// are merged.
	maxSmallFiles = 32
)

// usage is a file's size, and how much of it the index still refers to.
type usage struct {
	size, live int64
	growing    bool
}

func (u *usage) garbage() int64 { return u.size - u.live }

// policy decides which files are emptied by moving their live chunks. Trims soon turn most files into
// garbage from end to end, so it leaves a file alone while its garbage is still growing.
type policy struct {
	fileBytes int64
	seen      map[File]garbageSeen
}

// garbageSeen says since when a file has had some amount of garbage.
type garbageSeen struct {
	garbage int64
	since   time.Time
}

// choose returns the files that hold nothing, those to empty now, and whether others wait for a later round.
func (p *policy) choose(files map[File]*usage, free int64, now time.Time) (dead, victims []File, more bool) {
	var (
		wasteful, small []File
		garbage, live   int64
	)
	for file, u := range files {
		live += u.live
		switch {
		case u.live == 0 && !u.growing:
			dead = append(dead, file)
		case u.garbage() >= max(u.size/garbageShare, p.fileBytes/64):
			wasteful, garbage = append(wasteful, file), garbage+u.garbage()
		case u.size < p.fileBytes/16 && !u.growing:
			small = append(small, file)
		}
	}
	// The files with the fewest live bytes cost the least to empty.
	slices.SortFunc(wasteful, func(a, b File) int { return cmp.Or(cmp.Compare(files[a].live, files[b].live), cmp.Compare(a, b)) })

	// Moved chunks take space twice until the round ends. A move that filled the disk
	// would empty no file and stop the writes, so it leaves them half of what is free.
	room, spare := max(4*p.fileBytes, live/16), free/2
	take := func(file File) {
		if moved := files[file].live; room > 0 && moved <= spare {
			victims, room, spare = append(victims, file), room-moved, spare-moved
		} else {
			more = true
		}
	}
	seen := make(map[File]garbageSeen)
	for _, file := range wasteful {
		u, s := files[file], p.seen[file]
		settled := s.garbage == u.garbage()
		if !settled {
			s = garbageSeen{u.garbage(), now}
		}
		seen[file] = s
		cheap, much, tooMuch := u.live <= u.garbage(), garbage >= p.fileBytes, garbage > max(2*p.fileBytes, live/2)
		if tooMuch || settled && (cheap || much || now.Sub(s.since) >= settleTime) {
			take(file)
		} else {
			more = true
		}
	}
	p.seen = seen
	if len(small) > maxSmallFiles {
		for _, file := range small {
			take(file)
		}
	}
	return dead, victims, more
}
