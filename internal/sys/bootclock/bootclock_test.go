package bootclock

import (
	"testing"
	"time"
)

func TestASuspensionCountsAndASetClockDoesNot(t *testing.T) {
	c := New()
	for _, step := range []struct {
		what                        string
		monotonic, wall, boot, want time.Duration
	}{
		{"running", time.Second, time.Second, time.Second, time.Second},
		{"suspended for an hour", 2 * time.Second, time.Hour + 2*time.Second, time.Hour + 2*time.Second, time.Hour + 2*time.Second},
		{"set back", 3 * time.Second, -time.Hour, time.Hour + 3*time.Second, time.Hour + 3*time.Second},
		{"set forward", 4 * time.Second, 9 * time.Hour, time.Hour + 4*time.Second, time.Hour + 4*time.Second},
		{"running again", 5 * time.Second, 9*time.Hour + time.Second, 0, time.Hour + 5*time.Second},
	} {
		c.lead = func() time.Duration { return step.boot - step.monotonic }
		if got := c.at(step.monotonic, step.wall); got != step.want {
			t.Errorf("%s: the clock shows %v, want %v", step.what, got, step.want)
		}
	}
}

func TestItKeepsUpWithGosClock(t *testing.T) {
	c := New()
	began := time.Now()
	for last := time.Duration(0); last < time.Millisecond; {
		elapsed, now := time.Since(began), c.Now()
		if now < last || now < elapsed {
			t.Fatalf("the clock shows %v, after %v and when %v have passed", now, last, elapsed)
		}
		last = now
	}
}
