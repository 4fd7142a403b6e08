package address

import (
	"errors"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/eyewall-io/eyewall/internal/core/wire"
)

func entry(t *testing.T, id uint16, generation uint64, text string) Entry {
	t.Helper()
	p, err := Parse(text)
	if err != nil {
		t.Fatal(err)
	}
	return Entry{ID: id, Generation: generation, Data: p, Control: p}
}

// names resolves a name only once it has been refreshed.
type names struct{ truth, cached map[string]netip.Addr }

func (n names) Refresh(name string) { n.cached[name] = n.truth[name] }

func (n names) Lookup(name string) (netip.Addr, error) {
	if !n.cached[name].IsValid() {
		return netip.Addr{}, errors.New("unknown")
	}
	return n.cached[name], nil
}

func TestParse(t *testing.T) {
	for text, want := range map[string]string{
		"DB_1.Example.:7400": "db_1.example.:7400", "[FD00::1]:1": "[fd00::1]:1", "[::ffff:10.0.0.1]:7400": "10.0.0.1:7400",
	} {
		if p, err := Parse(text); err != nil || p.String() != want {
			t.Errorf("%q gives %v, %v", text, p, err)
		}
	}
	for _, text := range []string{
		"", "db", "db:", "db:0", "db:65536", ":7400", "fd00::1:7400", "10.0.0:7400", "-db:1", "a..b:1", "db\u00a0:1", `d"b:1`, "db/x:1",
		"0.0.0.0:1", "[::]:1", "224.0.0.1:1", "255.255.255.255:1", "[fe80::1%lo]:1", strings.Repeat("a", 64) + ":1",
	} {
		if p, err := Parse(text); err == nil {
			t.Errorf("%q is taken for %v", text, p)
		}
	}
}

func TestBooksAgreeInWhateverOrderTheyHearOfMoves(t *testing.T) {
	heard := []Entry{entry(t, 1, 0, "a:1"), entry(t, 1, 5, "z:1"), entry(t, 1, 7, "c:1"), entry(t, 1, 7, "d:1")}
	for range heard {
		heard = append(heard[1:], heard[0])
		for range 2 {
			slices.Reverse(heard)
			book := NewBook(nil)
			book.Merge(heard...)
			if got, _ := book.Find(1); got != entry(t, 1, 7, "d:1") {
				t.Errorf("after %v the book has %v", heard, got)
			}
		}
	}
}

func TestAFullBookKeepsTheHostsInUse(t *testing.T) {
	book := NewBook(nil)
	NewAnnouncer(book, 1).Round([]uint16{1, 2})
	for id := range uint16(2 * MaxEntries) {
		book.Merge(entry(t, id+1, 0, "a:1"))
	}
	if entries := book.Entries(); len(entries) != MaxEntries || entries[0].ID != 1 || entries[1].ID != 2 {
		t.Errorf("the book has %d entries, from %v", len(entries), entries[:2])
	}
}

func TestOnlySilenceOrNewsCausesCallsAndLookups(t *testing.T) {
	n := names{map[string]netip.Addr{"b": netip.MustParseAddr("10.0.0.2")}, map[string]netip.Addr{}}
	book, hosts := NewBook(n), []uint16{1, 2}
	book.Merge(entry(t, 1, 0, "10.0.0.1:1"), entry(t, 2, 0, "b:1"))
	a := NewAnnouncer(book, 1)
	a.Answered(a.Round(hosts)[0], Announcement{})

	n.truth["b"] = netip.MustParseAddr("10.0.1.2")
	book.Heard(2)
	if calls := a.Round(hosts); len(calls) != 0 || book.Route(2).String() != "10.0.0.2:1" {
		t.Errorf("a peer that is heard gets %v, at %v", calls, book.Route(2))
	}
	if calls := a.Round(hosts); len(calls) != 1 || !calls[0].Deaf || book.Route(2).String() != "10.0.1.2:1" {
		t.Errorf("a silent peer gets %v, at %v", calls, book.Route(2))
	}
	book.Heard(2)
	a.Answer(Announcement{Entries: []Entry{entry(t, 1, 1, "10.0.1.1:1")}})
	if calls := a.Round(hosts); len(calls) != 1 || calls[0].Deaf {
		t.Errorf("after a move, a peer gets %v", calls)
	}
}

func TestARefusedNewcomerDoesNotSpoilItsID(t *testing.T) {
	book := NewBook(nil)
	a := NewAnnouncer(book, 1)
	a.Round([]uint16{1})
	a.Answer(Announcement{From: 2, Entries: []Entry{entry(t, 2, 0, "refused:1")}})
	a.Round([]uint16{1, 2})
	a.Answer(Announcement{From: 2, Entries: []Entry{entry(t, 2, 0, "added:1")}})
	if got, _ := book.Find(2); got.Data.Name != "added" {
		t.Errorf("host 2 is at %v", got)
	}
}

func TestAViewPlacesMembersByTheirHosts(t *testing.T) {
	book, view := NewBook(nil), new(View)
	members := &wire.Members{List: []wire.Member{entry(t, 9, 0, "10.0.0.9:1").Place(wire.Member{ID: 2, Host: 9}, nil)}}
	view.Of(book, members)
	book.Merge(entry(t, 2, 1, "10.0.0.2:1"), entry(t, 9, 1, "[fd00::9]:2"))
	if got := view.Of(book, members).List[0]; got.ID != 2 || got.Address() != "[fd00::9]:2" || members.List[0].Address() != "10.0.0.9:1" {
		t.Errorf("the view has %+v, of %+v", got, members.List[0])
	}
	if allocations := testing.AllocsPerRun(10, func() { view.Of(book, members) }); allocations != 0 {
		t.Errorf("an unchanged view allocates %v times", allocations)
	}
}
