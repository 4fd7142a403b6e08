package apply

import "github.com/eyewall-io/eyewall/internal/core/cache/footprint"

// Standing says how far a session has come. A lane may call it, and so it reports false rather than wait
// for whoever is executing. The lane must Poll afterwards, in case it has turned another away.
func (a *Applier) Standing(log int, session uint64) (footprint.Standing, bool) {
	if !a.exec.TryLock() {
		return footprint.Standing{}, false
	}
	defer a.exec.Unlock()
	return a.executor.Standing(log, session), true
}
