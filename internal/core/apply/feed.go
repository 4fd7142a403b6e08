package apply

// Feeds reports whether the feed is on, as execution last left it.
func (a *Applier) Feeds() bool { return a.executor.Feeds() }

// Time returns a hybrid time that covers all that has been executed or answered.
func (a *Applier) Time() uint64 { return a.executor.Time() }
