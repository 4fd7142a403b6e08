package address

import (
	"maps"
	"slices"
	"sync"
)

// quietRounds is how many rounds may pass without a name being resolved, or a peer being told.
// It mends what no silence shows, as when a name changes while the old address still works.
const quietRounds = 30

// Announcement is what two hosts tell each other, as a request and as its answer.
type Announcement struct {
	From uint16 `json:"from"`
	// Deaf says that the sender does not hear the receiver, who may have an old address for it.
	Deaf    bool    `json:"deaf,omitempty"`
	Entries []Entry `json:"entries"`
}

// Call is an announcement that is due.
type Call struct {
	To Entry
	Announcement
}

// Announcer keeps a Book up to date. It decides when to resolve a name again, and when to exchange
// announcements with whom. Its owner carries them, and calls Round a few pulses apart.
type Announcer struct {
	book *Book
	self uint16

	mu     sync.Mutex
	rounds int
	hosts  []uint16
	// told is the entries that each peer has last been known to have taken.
	told map[uint16][]Entry
	// disputes is where each silent peer believes this host to be, if no move can settle that.
	disputes map[uint16]Entry
}

// NewAnnouncer returns the Announcer of the host self.
func NewAnnouncer(book *Book, self uint16) *Announcer {
	return &Announcer{book: book, self: self, told: map[uint16][]Entry{}, disputes: map[uint16]Entry{}}
}

// Round takes the hosts that are now in the cluster, and refreshes the names of those that were silent
// since the last round. It returns a call to each of those, and to each that has not been told the
// book as it is now.
func (a *Announcer) Round(hosts []uint16) (calls []Call) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.hosts = hosts
	heard, entries := a.book.beginRound(hosts), a.book.Entries()
	lacking := slices.ContainsFunc(hosts, func(id uint16) bool { _, ok := find(entries, id); return !ok })
	if a.rounds++; a.rounds%quietRounds == 0 || lacking {
		clear(a.told)
	}
	maps.DeleteFunc(a.disputes, func(id uint16, _ Entry) bool { return slices.Contains(heard, id) || !slices.Contains(hosts, id) })
	for _, e := range entries {
		deaf := !slices.Contains(heard, e.ID)
		if e.ID != a.self && slices.Contains(hosts, e.ID) && (deaf || !slices.Equal(a.told[e.ID], entries)) {
			a.book.Refresh(e.ID)
			calls = append(calls, Call{To: e, Announcement: Announcement{From: a.self, Deaf: deaf, Entries: entries}})
		}
	}
	// It may be this host whose address has changed. One with no peers has nothing else to go by.
	if len(calls) > 0 || len(hosts) == 1 {
		a.book.Refresh(a.self)
	}
	return calls
}

// Answered takes the answer to a call. That of a release which has no book is empty.
func (a *Announcer) Answered(call Call, answer Announcement) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.merge(answer.Entries)
	a.told[call.To.ID] = call.Entries
	delete(a.disputes, call.To.ID)
	ours, _ := a.book.Find(a.self)
	if theirs, ok := find(answer.Entries, a.self); ok && call.Deaf && theirs.Generation == ours.Generation && !theirs.SamePlace(ours) {
		a.disputes[call.To.ID] = theirs
	}
}

// Answer takes another host's announcement, or an operator's, and returns this host's.
func (a *Announcer) Answer(in Announcement) Announcement {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.merge(in.Entries)
	// A member that has a new address is still heard here, so only its word can show the change.
	if in.Deaf {
		a.book.Refresh(in.From)
	}
	return Announcement{From: a.self, Entries: a.book.Entries()}
}

// Dispute returns a silent peer that has another address for this host, and that address.
func (a *Announcer) Dispute() (peer uint16, theirs Entry, ok bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if len(a.disputes) == 0 {
		return 0, Entry{}, false
	}
	peer = slices.Min(slices.Collect(maps.Keys(a.disputes)))
	return peer, a.disputes[peer], true
}

// merge takes a first address only for a host that is in the cluster. The id of a newcomer that was
// refused will be given to another.
func (a *Announcer) merge(entries []Entry) {
	for _, e := range entries {
		if e.Generation != 0 || slices.Contains(a.hosts, e.ID) {
			a.book.Merge(e)
		}
	}
}
