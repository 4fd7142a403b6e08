package wire

import (
	"bytes"
	"net/netip"
	"reflect"
	"testing"
)

func TestHostsAreAddedToTheReleasedEncodingOfMembers(t *testing.T) {
	addr := netip.MustParseAddrPort("10.0.0.1:7000")
	plain := Members{Version: 4, Highest: 7, List: []Member{{ID: 2, Addr: addr, Control: addr}, {ID: 7, Addr: addr, Control: addr}}}
	placed := plain.With(Member{ID: 7, Addr: addr, Control: addr, Host: 3})
	placed.Version = plain.Version

	if got, err := ParseMembers(placed.Append(nil)); err != nil || !reflect.DeepEqual(got, placed) {
		t.Errorf("members: got %+v, %v", got, err)
	}
	pulse := Pulse{Members: placed, MaxLevel: MaxLevel}
	if got, err := ParsePulse(pulse.Append(nil)); err != nil || !reflect.DeepEqual(got, pulse) {
		t.Errorf("pulse: got %+v, %v", got, err)
	}
	notice, released := Notice{Leader: 7, Members: placed}, Notice{Leader: 7, Members: plain}
	if got, err := ParseNotice(notice.Append(nil)); err != nil || !reflect.DeepEqual(got, notice) {
		t.Errorf("notice: got %+v, %v", got, err)
	}
	if !bytes.HasPrefix(notice.Append(nil), released.Append(nil)) {
		t.Error("a notice with hosts does not begin as the first release's clients expect")
	}
	if m, ok := placed.OnHost(3); !ok || m.ID != 7 {
		t.Errorf("host 3 holds %+v, %v", m, ok)
	}
	if m, ok := placed.OnHost(7); ok {
		t.Errorf("host 7 holds %+v", m)
	}
}
