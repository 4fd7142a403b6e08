package caller

import "testing"

func TestACookieServesAllPortsUnlessEachGivesItsOwn(t *testing.T) {
	var direct, translated peer
	direct.takeCookie(0, 10)
	direct.takeCookie(1, 10)
	if direct.takeCookie(0, 20); direct.cookieFor(1) != 20 || direct.takeCookie(1, 20) {
		t.Error("after a restart, each port has to give the new cookie")
	}
	translated.takeCookie(0, 10)
	translated.takeCookie(1, 11)
	translated.takeCookie(0, 10)
	if translated.cookieFor(0) != 10 || translated.cookieFor(1) != 11 || translated.takeCookie(1, 11) || translated.takeCookie(0, 10) {
		t.Error("two ports keep voiding each other's cookie")
	}
}
