// Package address knows where the hosts are. Raft's membership says who the members are.
//
// A Book holds an entry for each host's id, and belongs to the host: its engines only read it, and
// add the members that they meet. An entry changes only by a move, which raises its generation. Hosts
// announce their entries to each other and keep the higher generation, so a move needs no quorum,
// and reaches every host that some chain of announcements reaches. An entry is never taken from a
// datagram's source, which a translator may have changed, or a stale copy of a replica sent from.
//
// A wrong entry costs only availability. Each datagram names its sender and its receiver by id under
// its tag, and the control port shows a certificate for its id, so whoever now has a member's old
// address cannot answer for it.
//
// Any thread may use a Book, and nothing here waits for a name to resolve.
package address

import (
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// MaxEntries bounds a Book. Former members stay until their room is needed, since they must be told
// that they were removed.
const MaxEntries = 256

// Book is one host's address book.
type Book struct {
	names Resolver
	// edition rises whenever a host's address may have changed.
	edition atomic.Uint64

	mu sync.Mutex
	// entries is in order of id, and is never modified in place.
	entries []Entry
	// inUse is the hosts of the last round, and heard those of them that have sent a pulse since.
	inUse, heard []uint16
}

// NewBook returns an empty Book. names may be nil, and then no name resolves.
func NewBook(names Resolver) *Book { return &Book{names: names} }

// Entries returns all entries, in order of id. The caller must not modify them.
func (b *Book) Entries() []Entry {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.entries
}

// Find returns a host's entry.
func (b *Book) Find(host uint16) (Entry, bool) { return find(b.Entries(), host) }

func find(entries []Entry, host uint16) (Entry, bool) {
	if i := slices.IndexFunc(entries, func(e Entry) bool { return e.ID == host }); i >= 0 {
		return entries[i], true
	}
	return Entry{}, false
}

// Route returns the address of a host's first UDP port. It is not Usable if that is unknown.
func (b *Book) Route(host uint16) netip.AddrPort {
	e, _ := b.Find(host)
	return e.Data.Resolve(b.names)
}

// Refresh asks for a host's names to be resolved again.
func (b *Book) Refresh(host uint16) {
	e, _ := b.Find(host)
	for _, name := range [...]string{e.Data.Name, e.Control.Name} {
		if name != "" && b.names != nil {
			b.names.Refresh(name)
		}
	}
}

// Unresolved returns why a host's name failed its last lookup, if it did.
func (b *Book) Unresolved(host uint16) (err error) {
	if e, _ := b.Find(host); e.Data.Name != "" && b.names != nil {
		_, err = b.names.Lookup(e.Data.Name)
	}
	return err
}

// NamesChanged tells the Book that its Resolver has found a new address.
func (b *Book) NamesChanged() { b.edition.Add(1) }

// Merge takes the entries that are new, or supersede the book's.
func (b *Book) Merge(entries ...Entry) {
	for _, e := range entries {
		if b.take(e) {
			b.Refresh(e.ID)
		}
	}
}

func (b *Book) take(e Entry) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	i, known := slices.BinarySearchFunc(b.entries, e.ID, func(e Entry, id uint16) int { return int(e.ID) - int(id) })
	if !e.Valid() || known && !e.Supersedes(b.entries[i]) {
		return false
	}
	next := slices.Clone(b.entries)
	if known {
		next[i] = e
	} else if next = slices.Insert(next, i, e); len(next) > MaxEntries {
		former := max(slices.IndexFunc(next, func(e Entry) bool { return !slices.Contains(b.inUse, e.ID) }), 0)
		next = slices.Delete(next, former, former+1)
	}
	b.entries = next
	b.edition.Add(1)
	return true
}

// Place returns a membership with the book's addresses.
func (b *Book) Place(members wire.Members) wire.Members {
	members.List = slices.Clone(members.List)
	for i, m := range members.List {
		if e, ok := b.Find(m.HostID()); ok {
			members.List[i] = e.Place(m, b.names)
		}
	}
	return members
}

// Heard notes that a pulse came from a host.
func (b *Book) Heard(host uint16) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if slices.Contains(b.inUse, host) && !slices.Contains(b.heard, host) {
		b.heard = append(b.heard, host)
	}
}

// beginRound returns the hosts that were heard in the round before.
func (b *Book) beginRound(inUse []uint16) (heard []uint16) {
	b.mu.Lock()
	defer b.mu.Unlock()
	heard, b.heard, b.inUse = b.heard, nil, inUse
	return heard
}

// View is a membership with a Book's addresses. Any thread may use it, and it takes no lock unless
// one of the two has changed.
type View struct{ last atomic.Pointer[placed] }

type placed struct {
	wire.Members
	of      *wire.Members
	edition uint64
}

// Of is Place for a membership that is never modified. It also adds the members that the Book lacks.
func (v *View) Of(b *Book, members *wire.Members) *wire.Members {
	last := v.last.Load()
	if last == nil || last.of != members || last.edition != b.edition.Load() {
		b.Merge(OfAll(members.List)...)
		last = &placed{of: members, edition: b.edition.Load()}
		last.Members = b.Place(*members)
		v.last.Store(last)
	}
	return &last.Members
}
