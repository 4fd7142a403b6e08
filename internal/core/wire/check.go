package wire

import (
	"bytes"
	"errors"
	"fmt"
)

const (
	// MaxStreamName bounds a stream's name, which cannot be empty.
	MaxStreamName = 1 << 10
	// MaxOps bounds the ops of one request, so that their results fit in an answer.
	MaxOps = 1 << 20
	// MaxRanges bounds its range deletions, each of which slows the reads after it.
	// It is more than a datagram holds, so calls that share a request never meet it.
	MaxRanges = 1 << 12
)

// Check says which limit op breaks, if any.
func (op *Op) Check() error {
	t := op.Code.traits()
	switch {
	case t&ranged != 0:
		// One byte more lets a bound lie just above the longest key.
		if n := max(len(op.Key), len(op.Value)); n > MaxKey+1 {
			return fmt.Errorf("a range's bound of %d bytes is over the key limit of 16 KiB", n)
		}
	case t&named != 0:
		return op.checkStream()
	case t&onShard != 0 && op.Code != OpSetMap: // these wrap users' keys and values, so only the request bounds them
	case len(op.Key) > MaxKey:
		return fmt.Errorf("a key of %d bytes is over the limit of 16 KiB", len(op.Key))
	case len(op.Value) > MaxValue:
		return fmt.Errorf("a value of %d bytes is over the limit of 4 MiB", len(op.Value))
	case op.Code == OpPutExpiring || op.Code == OpExpire:
		return op.checkLife()
	}
	return nil
}

func (op *Op) checkStream() error {
	switch {
	case len(op.Key) == 0:
		return errors.New("a stream's name cannot be empty")
	case len(op.Key) > MaxStreamName:
		return fmt.Errorf("a stream name of %d bytes is over the limit of 1 KiB", len(op.Key))
	}
	for records := Records(op.Value); len(records) > 0; {
		switch record, ok := records.Next(); {
		case !ok:
			return errors.New("the records are malformed")
		case len(record) > MaxValue:
			return fmt.Errorf("a record of %d bytes is over the limit of 4 MiB", len(record))
		}
	}
	return nil
}

// CodeSet is a set of codes.
type CodeSet uint64

// Has reports whether c is in the set.
func (s CodeSet) Has(c Code) bool { return s>>c&1 != 0 }

// Summary describes a valid run of ops.
type Summary struct {
	// Logs is the union of the ops' logs.
	Logs  Mask
	Codes CodeSet
	// Stream is the last stream named. Streams is 1 if it is the only one, and more if not.
	Stream  []byte
	Streams int
}

// CheckWrite validates the whole body of a write request, of at most MaxBatch bytes. Every replica
// runs it and stores the error's text, so the rules and the words are both part of the format. An
// op above the level gets the error that an older release gives for an unknown op; otherwise the
// replicas of a mixed cluster would store different answers.
func CheckWrite(ops []byte, logs int, level Level) (Summary, error) {
	if len(ops) > MaxBatch {
		return Summary{}, fmt.Errorf("a batch of %d bytes is over the limit of 8 MiB", len(ops))
	}
	return checkOps(ops, logs, level, inWrite, "a write")
}

// CheckQuery validates the ops of a query.
func CheckQuery(ops []byte, logs int) (Summary, error) {
	return checkOps(ops, logs, MaxLevel, inQuery, "a query")
}

func checkOps(ops []byte, logs int, level Level, place traits, placeName string) (Summary, error) {
	var (
		sum      Summary
		op       Op
		ok       bool
		ranges   int
		previous = alone
		command  traits // those of the command's ops so far
	)
	for i := 1; len(ops) > 0; i++ {
		if ops, ok = op.Cut(ops); op.Code.Level() > level {
			return Summary{}, fmt.Errorf("operation %d (op %d) is malformed or unknown", i, uint8(op.Code))
		} else if !ok {
			return Summary{}, fmt.Errorf("operation %d (%v) is malformed or unknown", i, op.Code)
		}
		t := op.Code.traits()
		if !op.Chained {
			command = t
		} else if command |= t; op.StartsPart() {
			command |= parted
		}
		switch {
		case i > MaxOps:
			return Summary{}, fmt.Errorf("a batch is over the limit of %d operations", MaxOps)
		case t&place == 0:
			return Summary{}, fmt.Errorf("operation %d (%v) is not allowed in %s", i, op.Code, placeName)
		case op.Chained && (t|previous)&alone != 0:
			return Summary{}, fmt.Errorf("operation %d (%v) cannot be chained to what precedes it", i, op.Code)
		case command&(parted|named) == parted|named:
			return Summary{}, fmt.Errorf("operation %d (%v): a command with parts cannot name a stream", i, op.Code)
		}
		previous = t
		sum.Codes |= 1 << op.Code
		sameStream := t&named != 0 && sum.Streams > 0 && bytes.Equal(op.Key, sum.Stream)
		if op.Code == OpReplicate && len(op.Value) <= MaxValue || sameStream && shortField(op.Value) == len(op.Value) {
			continue // the usual ops have nothing more to check
		}
		if err := op.Check(); err != nil {
			return Summary{}, fmt.Errorf("operation %d (%v): %w", i, op.Code, err)
		}
		if op.Code == OpDeleteRange {
			if ranges++; ranges > MaxRanges {
				return Summary{}, fmt.Errorf("a batch is over the limit of %d range deletions", MaxRanges)
			}
		}
		if !sameStream {
			sum.Logs |= op.Logs(logs)
			if t&named != 0 {
				sum.Stream, sum.Streams = op.Key, sum.Streams+1
			}
		}
	}
	return sum, nil
}
