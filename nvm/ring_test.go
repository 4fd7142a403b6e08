package nvm

import (
	"bytes"
	"errors"
	"io/fs"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/eyewall-io/eyewall/internal/core/host"
	"github.com/eyewall-io/eyewall/internal/testkit/simdisk"
)

var small = Layout{Logs: 2, Buffers: 96, MTU: 1500, Slots: 8}

// rig is log 0's ring on simulated memory, with what it should hold.
type rig struct {
	*simdisk.NVM
	arena   *Arena
	ring    *Ring
	entries []RecoveredEntry
	spans   [][]Span
	held    uint64
	serial  uint64
}

type failer interface {
	Helper()
	Fatalf(format string, args ...any)
}

func newRig(t failer, seed uint64) *rig {
	r := &rig{NVM: simdisk.NewNVM(seed, small.Size())}
	r.format(t, 1)
	return r
}

func (r *rig) format(t failer, epoch uint64) {
	arena, rings, err := Format(r.Bytes(), small, epoch, r.NVM)
	if err != nil {
		t.Fatalf("%v", err)
	}
	r.arena, r.ring, r.entries, r.spans, r.held = arena, rings[0], nil, nil, 0
}

func (r *rig) append(sizes ...int) bool {
	r.serial++
	e := RecoveredEntry{Slot: Slot{Index: r.serial, Term: 3, Commit: r.serial - 1, Flags: uint8(r.serial)}}
	buffers, spans := make([]Buffer, len(sizes)), []Span(nil)
	r.arena.Alloc(buffers)
	for i, b := range buffers {
		data := r.arena.Bytes(b)[50:][:sizes[i]]
		for j := range data {
			data[j] = byte(int(r.serial)*31 + i + j)
		}
		spans, e.Payload = append(spans, Span{b, data}), append(e.Payload, data...)
	}
	e.Sum = host.Checksum(0, e.Payload)
	if !r.ring.Append(e.Slot, spans) {
		r.free(spans)
		return false
	}
	r.entries, r.spans = append(r.entries, e), append(r.spans, spans)
	return true
}

func (r *rig) free(spans []Span) {
	for _, s := range spans {
		r.arena.Release(s.Buffer)
	}
}

func (r *rig) release(n int) {
	r.ring.Release(n)
	for i := range n {
		r.free(r.spans[i])
		r.held = r.entries[i].Commit
	}
	r.entries, r.spans = r.entries[n:], r.spans[n:]
}

func (r *rig) recover(t failer) Recovered {
	t.Helper()
	found, err := Recover(r.Bytes())
	if err != nil {
		t.Fatalf("%v", err)
	}
	return found
}

// matches allows one flipped bit in the payloads if flipped is set.
func matches(got RecoveredLog, want []RecoveredEntry, held uint64, flipped bool) bool {
	return !got.Lost && got.Held == held && slices.EqualFunc(got.Entries, want, func(a, b RecoveredEntry) bool {
		if a.Slot != b.Slot || len(a.Payload) != len(b.Payload) {
			return false
		}
		if bytes.Equal(a.Payload, b.Payload) {
			return true
		}
		excused := flipped
		flipped = false
		return excused && host.Checksum(0, a.Payload) != a.Sum
	})
}

func TestPowerCutsLeaveTheStateBeforeOrAfter(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, epoch := newRig(t, rapid.Uint64().Draw(t, "seed")), uint64(1)
		for range 4 {
			r.CutAfter(rapid.IntRange(1, 200).Draw(t, "steps"))
			var before []RecoveredEntry
			var held uint64
			for !r.Down() {
				before, held = r.entries, r.held
				switch op := rapid.IntRange(0, 19).Draw(t, "op"); {
				case op == 19:
					epoch += uint64(rapid.IntRange(0, 1).Draw(t, "epoch"))
					r.format(t, epoch)
				case op%3 == 2:
					r.release(rapid.IntRange(0, r.ring.Len()).Draw(t, "slots"))
				case r.append(rapid.SliceOfN(rapid.IntRange(0, 1400), 0, 12).Draw(t, "sizes")...) != (len(before) < small.Slots-1):
					t.Fatalf("a ring with %d slots in use has the wrong idea of full", len(before))
				}
			}
			r.PowerCut()
			// A cut in Format can tear one header, and then a flip could fairly take the other.
			flipped := rapid.Bool().Draw(t, "flip") && r.recover(t).Mended == 0
			if flipped {
				r.FlipRandom()
			}
			found := r.recover(t)
			if !matches(found.Logs[0], before, held, flipped) && !matches(found.Logs[0], r.entries, r.held, flipped) {
				t.Fatalf("recovered %+v, want %+v or %+v", found.Logs[0], before, r.entries)
			}
			if !matches(found.Logs[1], nil, 0, false) {
				t.Fatalf("the idle log holds %+v", found.Logs[1])
			}
			r.format(t, epoch)
		}
	})
}

func TestRecoveryTable(t *testing.T) {
	// Positions 9 to 12 are live, on the ring's second lap.
	spoil := func(b []byte) { b[5] ^= 1 }
	both := func(r *Ring, position uint32) { spoil(r.slot(0, position)); spoil(r.slot(1, position)) }
	for _, row := range []struct {
		name            string
		harm            func(r *Ring, mem []byte)
		entries, mended int
		lost            bool
	}{
		{"two copies, then a slot of the last lap", func(*Ring, []byte) {}, 4, 0, false},
		{"one copy, acknowledged", func(r *Ring, _ []byte) { spoil(r.slot(0, 12)) }, 4, 1, false},
		{"one copy, cut short", func(r *Ring, _ []byte) { spoil(r.slot(1, 12)); r.putMark(r.hint, 12) }, 4, 0, false},
		{"no copy, below the hint", func(r *Ring, _ []byte) { both(r, 12) }, 3, 0, true},
		{"no copy, before a later slot", func(r *Ring, _ []byte) { both(r, 11); spoil(r.hint) }, 2, 0, true},
		{"no copy, torn", func(r *Ring, _ []byte) { both(r, 12); r.putMark(r.hint, 12) }, 3, 0, false},
		{"a hint behind the head", func(r *Ring, _ []byte) { r.putMark(r.hint, 8) }, 4, 0, false},
		{"one head", func(r *Ring, _ []byte) { spoil(r.heads[0]) }, 4, 1, false},
		{"no head", func(r *Ring, _ []byte) { spoil(r.heads[0]); spoil(r.heads[1]) }, 0, 0, true},
		{"one header", func(_ *Ring, mem []byte) { spoil(mem) }, 4, 1, false},
	} {
		t.Run(row.name, func(t *testing.T) {
			r := newRig(t, 1)
			for i := range 13 {
				if r.append(100); i < 9 {
					r.release(1)
				}
			}
			row.harm(r.ring, r.Bytes())
			found := r.recover(t)
			if log := found.Logs[0]; len(log.Entries) != row.entries || log.Lost != row.lost || found.Mended != row.mended {
				t.Fatalf("%d entries, lost=%v, %d mended", len(log.Entries), log.Lost, found.Mended)
			}
		})
	}
}

func TestEveryFlippedBitIsMendedOrIdentified(t *testing.T) {
	r := newRig(t, 1)
	r.append(10)
	r.release(1)
	r.append(5, 0, 9, 1, 2, 3)
	r.append()
	for at := 0; at < small.Size(); at += lineSize {
		if [lineSize]byte(r.Bytes()[at:]) == [lineSize]byte{} {
			continue
		}
		for bit := at * 8; bit < (at+lineSize)*8; bit++ {
			r.FlipBit(bit)
			if found := r.recover(t); found.Epoch != 1 || !matches(found.Logs[0], r.entries, r.held, true) {
				t.Fatalf("bit %d: recovered %+v", bit, found)
			}
			r.FlipBit(bit)
		}
	}
}

func TestPositionsWrapAround(t *testing.T) {
	r := newRig(t, 1)
	r.ring.head.Store(1<<32 - 3)
	r.ring.tail.Store(1<<32 - 3)
	for range 6 {
		r.append(10)
	}
	r.release(1)
	r.PowerCut()
	if found := r.recover(t); !matches(found.Logs[0], r.entries, r.held, false) {
		t.Fatalf("recovered %+v", found.Logs[0])
	}
}

// unfenced drops the fence between a payload and its slot.
type unfenced struct {
	*simdisk.NVM
	fences int
}

func (u *unfenced) Fence() {
	if u.fences++; u.fences%2 == 0 {
		u.NVM.Fence()
	}
}

func TestOnlyTheFenceKeepsASlotBehindItsPayload(t *testing.T) {
	for _, fenced := range []bool{true, false} {
		r, torn := newRig(t, 1), 0
		for round := range 60 {
			if r.format(t, 1); !fenced {
				r.ring.persist = &unfenced{NVM: r.NVM}
			}
			r.CutAfter(1 + round%6)
			r.append(1400)
			r.PowerCut()
			for _, e := range r.recover(t).Logs[0].Entries {
				if host.Checksum(0, e.Payload) != e.Sum {
					torn++
				}
			}
		}
		if (torn == 0) != fenced {
			t.Errorf("fenced=%v: %d slots point at torn payloads", fenced, torn)
		}
	}
}

func TestUnusableFilesAreRefused(t *testing.T) {
	for _, row := range []struct {
		name string
		harm func(mem []byte) []byte
		want error
	}{
		{"blank", func(mem []byte) []byte { clear(mem); return mem }, fs.ErrNotExist},
		{"both headers", func(mem []byte) []byte { mem[20]++; mem[pageSize+20]++; return mem }, host.ErrDamaged},
		{"cut short", func(mem []byte) []byte { return mem[:hugePageSize] }, host.ErrDamaged},
		{"tiny", func(mem []byte) []byte { return mem[:10] }, host.ErrDamaged},
	} {
		if _, err := Recover(row.harm(newRig(t, 1).Bytes())); !errors.Is(err, row.want) {
			t.Errorf("%s: got %v, want %v", row.name, err, row.want)
		}
	}

	mem := newRig(t, 1).Bytes()
	for _, l := range []Layout{{}, {Logs: 1, Buffers: 1, Slots: 3}, {Logs: 1, Buffers: 1 << 20}} {
		if _, _, err := Format(mem, l, 1, CPU()); err == nil {
			t.Errorf("Format took %+v", l)
		}
	}
	host.Frame{Magic: frame.Magic, Version: frame.Version + 1}.Put(mem[:pageSize], nil)
	before := bytes.Clone(mem)
	_, recoverErr := Recover(mem)
	_, _, formatErr := Format(mem, small, 2, CPU())
	if !errors.Is(recoverErr, host.ErrNewerFormat) || !errors.Is(formatErr, host.ErrNewerFormat) || !bytes.Equal(mem, before) {
		t.Errorf("a newer format gave %v and %v, or was changed", recoverErr, formatErr)
	}
}

// FuzzRecover overwrites part of the file, and can make the checksum of the
// header or slot there right again, to reach the code behind it.
func FuzzRecover(f *testing.F) {
	r := newRig(f, 1)
	r.append(100, 200)
	r.append(7)
	const control = slotsAt + 2*pageSize
	pristine := bytes.Clone(r.Bytes()[:control])
	f.Add(uint16(24), []byte{0xff, 0xff, 0xff, 0x7f, 4}, true)
	f.Add(uint16(slotsAt+37), []byte{64, 0xff, 0xff, 0xff, 0xff}, true)
	f.Add(uint16(headsAt), []byte("garbage"), false)
	f.Fuzz(func(t *testing.T, at uint16, patch []byte, reseal bool) {
		mem := r.Bytes()
		copy(mem, pristine)
		copy(mem[at%control:control], patch)
		if reseal {
			frame.Put(mem[:lineSize], bytes.Clone(mem[16:][:headerSize]))
			slot := r.ring.slot(0, 0)
			le.PutUint32(slot, host.Checksum(r.ring.seed, slot[4:spansAt+int(min(slot[37], maxSpans))*spanSize]))
		}
		found, err := Recover(mem)
		if err != nil || reseal {
			return
		}
		for i, e := range found.Logs[0].Entries {
			if e.Slot != r.entries[i].Slot {
				t.Fatalf("invented %+v", e.Slot)
			}
		}
	})
}
