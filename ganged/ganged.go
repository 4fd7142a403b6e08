// Package ganged decides the fate of a gang: an operation with one part in each
// of several logs.
//
// A part may be appended only in the term that the gang's stamp gives its log.
// The gang commits when every participant's committed log holds its part, and
// aborts when one reaches a later term without it. The rule reads only
// committed entries, so every replica reaches the same verdict, however late
// it asks. A log's current term must play no part: a slow replica would abort
// what the leader had applied.
package ganged

// Verdict is a gang's fate.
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

// Participant is one of a gang's logs, seen from where a replica has applied it to.
type Participant struct {
	// Stamped is the term in which the gang's part was to be appended.
	Stamped uint64
	// Term is that of the first committed entry not yet applied or, if there is
	// none, of the last one applied.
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
