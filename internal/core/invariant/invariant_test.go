package invariant

import "testing"

func violation(check func()) (v Violation) {
	defer func() { v, _ = recover().(Violation) }()
	check()
	return ""
}

func TestOnlyABrokenRulePanics(t *testing.T) {
	if v := violation(func() { Assert(true, "commit <= last") }); v != "" {
		t.Errorf("a rule that holds gave %v", v)
	}
	if v := violation(func() { Assert(false, "commit <= last") }); v.Error() != "invariant violated: commit <= last" {
		t.Errorf("a broken rule gave %q", v)
	}
	if v := violation(func() { Failf("commit %d is past %d", 3, 2) }); v != "commit 3 is past 2" {
		t.Errorf("Failf gave %q", v)
	}
}
