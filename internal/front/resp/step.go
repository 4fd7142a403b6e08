package resp

import (
	"errors"

	"github.com/tidwall/redcon"

	"github.com/eyewall-io/eyewall/client"
	"github.com/eyewall-io/eyewall/internal/inhouse"
)

const (
	errSyntax     = "ERR syntax error"
	errNotInteger = "ERR value is not an integer or out of range"
	errExpiry     = "ERR expiry is not supported: Eyewall keeps a key until it is deleted"
)

// step is a parsed command. Either its reply is known, or it has a batch and a way to render the outcome.
type step struct {
	reply []byte
	// refused marks an error that Redis would not have given. It aborts a transaction.
	refused bool

	batch  client.Batch
	render func(out []byte, results []client.Result) []byte
	// unmet renders a batch whose condition failed.
	unmet func(out []byte, results []client.Result) []byte
	// lookups are the keys of a step that only reads. Its batch has one operation for each.
	lookups [][]byte
	// fetches says that the results may hold values.
	fetches bool
	// blindKey is a key of a step that only writes, and so cannot fail. See guard.
	blindKey []byte
}

type stepOutcome = inhouse.Outcome[client.Result]

func answer(reply []byte) *step    { return &step{reply: reply} }
func simple(text string) *step     { return answer(redcon.AppendString(nil, text)) }
func failure(message string) *step { return answer(redcon.AppendError(nil, message)) }

func refusal(message string) *step {
	s := failure(message)
	s.refused = true
	return s
}

// size is roughly the memory that the step holds.
func (s *step) size() int { return len(s.reply) + 2*s.batch.Size() + argOverhead*len(s.lookups) + 200 }

func (s *step) writes() bool { return s.reply == nil && s.lookups == nil }

// appendReply renders the step's outcome.
func (s *step) appendReply(out []byte, o stepOutcome) []byte {
	switch {
	case s.reply != nil:
		return append(out, s.reply...)
	case o.Err == nil:
		return s.render(out, o.Results)
	case errors.Is(o.Err, client.ErrConditionFailed):
		return s.unmet(out, o.Results)
	}
	return redcon.AppendError(out, explain(o.Err))
}

// explain words a client's error. It uses no code, such as TRYAGAIN, on which
// clients resend a whole pipeline by themselves.
func explain(err error) string {
	if inBatch, ok := errors.AsType[*client.BatchError](err); ok {
		err = inBatch.Err
	}
	switch {
	case errors.Is(err, client.ErrNotInteger):
		return errNotInteger
	case errors.Is(err, client.ErrOverflow):
		return "ERR increment or decrement would overflow"
	case errors.Is(err, client.ErrUnknownOutcome):
		return "ERR outcome unknown: " + err.Error()
	}
	return "ERR " + err.Error()
}

// dialect is a version of the protocol.
type dialect struct{ resp3 bool }

func (d dialect) null(out []byte) []byte {
	if d.resp3 {
		return append(out, "_\r\n"...)
	}
	return redcon.AppendNull(out)
}

func (d dialect) value(out []byte, r client.Result) []byte {
	if !r.Found {
		return d.null(out)
	}
	return redcon.AppendBulk(out, r.Value)
}

// pairs starts a map.
func (d dialect) pairs(out []byte, n int) []byte {
	if d.resp3 {
		return retype(redcon.AppendArray(out, n), len(out), '%')
	}
	return redcon.AppendArray(out, 2*n)
}

// text is a string that is meant to be shown as it is.
func (d dialect) text(out []byte, text string) []byte {
	if d.resp3 {
		return retype(redcon.AppendBulkString(out, "txt:"+text), len(out), '=')
	}
	return redcon.AppendBulkString(out, text)
}

func retype(out []byte, at int, kind byte) []byte {
	out[at] = kind
	return out
}

func appendStrings(out []byte, texts ...string) []byte {
	for _, text := range texts {
		out = redcon.AppendBulkString(out, text)
	}
	return out
}
