package monitor

import "github.com/eyewall-io/eyewall/internal/core/status"

// feed gives no series while the feed is off.
func (m sink) feed(f *status.Feed) {
	if f == nil {
		return
	}
	m.gauge("feed_keep_seconds", "How long changes are kept for watchers.", f.KeepSeconds)
	m.gauge("feed_oldest_seconds", "About the age of the oldest change that is kept, or 0 if there is none.", f.OldestSeconds)
	m.counter("feed_rows_total", "Changes that were recorded in the feed.", f.Rows)
	m.counter("feed_bytes_total", "Their size.", f.Bytes)
}
