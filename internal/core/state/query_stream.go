package state

import (
	"github.com/eyewall-io/eyewall/internal/core/store"
	"github.com/eyewall-io/eyewall/internal/core/wire"
)

// locate answers an op on a stream from its description alone. If the op reads records,
// the caller is to add those from the result's Number up to end.
func (v *View) locate(op *wire.Op) (result wire.Result, end uint64, err error) {
	value, found, err := get(v.Store, store.Streams, descriptionKey(nil, op.Key))
	if !found {
		return wire.Result{Outcome: wire.NoStream}, 0, err
	}
	desc, err := parseDescription(value)
	switch {
	case err != nil || op.Code != wire.OpReadStream:
		return wire.Result{Data: desc.Append(nil)}, 0, err
	case op.Offset < desc.First && !op.Flag:
		return wire.Result{Outcome: wire.Trimmed, Number: desc.First}, 0, nil
	}
	return wire.Result{Number: max(op.Offset, desc.First), Data: desc.Append(nil)}, desc.Next, nil
}

// readStream answers an op on a stream that is one of several in its query.
func (v *View) readStream(op *wire.Op) (wire.Result, error) {
	result, end, err := v.locate(op)
	if err == nil && result.Number < end {
		result.Data, err = v.appendRecords(result.Data, op, result.Number, end)
	}
	return result, err
}

// readPage is Query for a lone read of a stream. It copies each record once, into the answer.
func (v *View) readPage(op *wire.Op) (data []byte, atEnd bool, err error) {
	result, end, err := v.locate(op)
	if err != nil {
		return nil, false, err
	}
	if result.Number >= end {
		var results wire.ResultWriter
		results.Add(0, result)
		return results.Bytes(), result.Outcome != wire.Trimmed, nil
	}
	fill := func(dst []byte) []byte {
		dst, err = v.appendRecords(append(dst, result.Data...), op, result.Number, end)
		return dst
	}
	expected := pageRoomOf(op).bytes
	if op.Count > 0 {
		expected /= 2 // a reader that counts its records leaves that much room for error
	}
	data = buildPage(expected, func(dst []byte) []byte { return wire.AppendLoneResult(dst, result.Number, fill) })
	if err != nil {
		return nil, false, err
	}
	return data, false, nil
}

// appendRecords appends as many records, from first on, as op allows.
func (v *View) appendRecords(dst []byte, op *wire.Op, first, end uint64) ([]byte, error) {
	room := pageRoomOf(op)
	c := cursor{next: first, end: end, visit: func(r record) bool {
		if !room.take(len(r.data)) {
			return false
		}
		dst = wire.AppendBytes(dst, r.data)
		return room.count > 0
	}}
	if err := c.scan(v.Store, op.Key, end); err != nil {
		return dst, err
	}
	return dst, c.err()
}
