package cli

import (
	"errors"
	"strings"
	"time"
)

// moment is a flag that takes a time.
type moment struct {
	given bool
	time  time.Time
}

func (m *moment) Set(text string) error {
	// RFC 3339 allows lower case, and a space as "date --rfc-3339" prints it.
	t, err := time.Parse(time.RFC3339Nano, strings.Replace(strings.ToUpper(text), " ", "T", 1))
	if err != nil {
		return errors.New("give an RFC 3339 time with its zone, such as 2026-12-21T09:00:00Z or 2026-12-21T10:00:00.25+01:00")
	}
	*m = moment{given: true, time: t}
	return nil
}

func (m *moment) String() string {
	if !m.given {
		return ""
	}
	return m.time.Format(time.RFC3339Nano)
}

func (*moment) Type() string { return "time" }

// hybrid returns the time in Unix nanoseconds, or the nearest that those can hold.
func (m *moment) hybrid() uint64 {
	return uint64(max(m.time.Sub(time.Unix(0, 0)), 0))
}
