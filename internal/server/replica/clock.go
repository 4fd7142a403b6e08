package replica

import (
	"fmt"
	"strings"
	"time"

	"github.com/eyewall-io/eyewall/internal/core/clockguard"
	"github.com/eyewall-io/eyewall/internal/core/status"
)

// describeClock adds to a status that the host's clock is wrong, if it is.
func describeClock(s *status.Replica, ahead time.Duration) {
	if s.ClockAheadSeconds = ahead.Seconds(); ahead.Abs() < clockguard.Wrong {
		return
	}
	side := "ahead of"
	if ahead < 0 {
		side = "behind"
	}
	problem := fmt.Sprintf("its clock is %s %s the other voters', so it uses their time: set the clock", roughly(ahead.Abs()), side)
	s.Problem = strings.TrimPrefix(s.Problem+"; "+problem, "; ")
}

func roughly(d time.Duration) string {
	const day = 24 * time.Hour
	if d >= 2*day {
		return fmt.Sprintf("%d days", d.Round(day)/day)
	}
	return d.Round(time.Second).String()
}
