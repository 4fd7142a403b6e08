package wire

import (
	"net/netip"
	"testing"
)

func TestANoticeCarriesIPv6WhileItFitsAHello(t *testing.T) {
	addr := netip.MustParseAddrPort("[fd00::1]:7400")
	var n Notice
	for id := range uint16(MaxMembers) {
		n.Members.List = append(n.Members.List, Member{ID: id + 1, Host: id + 2, Addr: addr})
		body := n.Append(nil)
		got, err := ParseNotice(body)
		if err != nil || len(body) > HelloSize || got.Members.List[id].Host != id+2 || (got.Members.List[id].Addr == addr) != (id < 6) {
			t.Fatalf("%d members take %d bytes, and give %+v, %v", id+1, len(body), got.Members, err)
		}
		if _, err := ParseNotice(body[:len(body)-1]); err == nil {
			t.Fatalf("a short notice of %d members is taken", id+1)
		}
	}
}

func TestACookieIsTiedToAnIPv6Address(t *testing.T) {
	cookies := NewCookieSecret().Cookies(NewClientOpener(1, Key{}))
	seen := map[uint64]bool{}
	for _, from := range []string{"[fd00::1]:1", "[fd00::2]:1", "[fd01::1]:1", "[fd00::1]:2", "0.0.0.0:1"} {
		cookie := cookies.For(7, netip.MustParseAddrPort(from))
		if seen[cookie] {
			t.Errorf("%s has another address's cookie", from)
		}
		seen[cookie] = true
	}
}
