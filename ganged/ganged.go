// Package ganged decides whether a gang is applied. A gang is an atomic operation over
// several Raft logs, with one entry, its part, in each.
//
// The logs commit independently, so a change of leader can keep some parts and lose
// others. Replicas exchange no votes about that. Each decides alone, at a time of its
// own, and all must decide alike.
//
// # The rule
//
// The leader stamps a gang with the current term of each of its logs, and appends a
// part only in that term. A replica that reaches a part stops applying that log, and
// looks at the first committed entry that it has not applied in each of the gang's logs:
//
//   - If every one is the gang's part, the gang commits.
//   - If one has a later term than the stamp, the gang aborts. Terms never fall along a
//     log, so that log's part can no longer come. Where a log has no such entry, the
//     last one applied shows the same.
//   - Otherwise the replica waits.
//
// Committed entries are the same on every replica and never change, so the verdict is
// the same too, however late it is reached, and again in a replay after a crash.
//
// The wait ends, given two things from the leader. It never drops a part within its term,
// so a part is lost only to a new term, whose leader then commits an entry. And it appends
// gangs to all logs in one order, so they cannot wait for each other in a circle.
//
// # Why no other rule will do
//
//   - Aborting when a log's current term has moved on, as the Cyclone paper does, or
//     after a timeout, depends on timing. Say that both parts commit in term 5, and the
//     leader applies the gang. A slow follower has only one part when it hears of term 6.
//     It would abort, and differ from the leader for good.
//   - Applying each part when its own log commits it would leave half a gang if
//     another part is lost.
//   - Applying the gang once all parts are committed, before each log has been applied
//     up to its part, would let replicas order it differently among the entries before it.
//
// Decide is a pure function, and any thread may call it.
package ganged

// Verdict says what to do with a gang.
type Verdict uint8

// The verdicts.
const (
	// Wait means that some participant has not yet committed enough to tell.
	Wait Verdict = iota
	// Commit means that all the parts are to be applied, together.
	Commit
	// Abort means that each part is to be skipped when its log reaches it.
	Abort
)

// Participant describes one of a gang's logs, at the point up to which a replica has applied it.
type Participant struct {
	// Stamped is the term in which the gang's part was to be appended.
	Stamped uint64
	// Term is that of the first committed entry not yet applied or, if there is
	// none, of the last one applied. It must never be the log's current term.
	Term uint64
	// AtPart says that the first entry not yet applied is the gang's part.
	AtPart bool
}

// Decide returns the verdict on a gang that has not been applied.
func Decide(participants []Participant) Verdict {
	verdict := Commit
	for _, p := range participants {
		if p.Term > p.Stamped {
			return Abort
		}
		if !p.AtPart {
			verdict = Wait
		}
	}
	return verdict
}
