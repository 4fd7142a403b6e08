//go:build dpdk

package dpdk

/*
#cgo pkg-config: libdpdk
#cgo CFLAGS: -O2 -D_GNU_SOURCE -DALLOW_EXPERIMENTAL_API -Wall -Wextra -Werror -Wno-unused-parameter
#cgo nocallback ew_receive
#cgo nocallback ew_send
#include <stdlib.h>
#include "binding.h"
*/
import "C"

import (
	"encoding/binary"
	"errors"
	"sync/atomic"
	"unsafe"

	"github.com/eyewall-io/eyewall/dataplane"
	"github.com/eyewall-io/eyewall/dataplane/internal/ether"
	"github.com/eyewall-io/eyewall/nvm"
)

// This file is the only one that sees C. What it allocates there lasts as long
// as DPDK does: until the process ends.

const (
	burst          = C.EW_BURST
	maxParts       = C.EW_MAX_PARTS
	maxSegments    = C.EW_MAX_SEGMENTS
	nicDescriptors = C.EW_NIC_DESCRIPTORS
)

type kind int

const (
	kindNIC      kind = C.EW_NIC
	kindAFPacket kind = C.EW_AF_PACKET
	kindAFXDP    kind = C.EW_AF_XDP
	kindMemif    kind = C.EW_MEMIF
)

// device is a DPDK port. Its queues are numbered among those of all devices.
type device struct {
	kind               kind
	name, args         string
	address            *uint64
	firstQueue, queues int
	pinned, linear     bool
	unpinned           string // why a NIC refused the flow rules
	posted             int
	link               *uint32
}

// mac is read anew each time, because a reset may change it.
func (d *device) mac() ether.MAC {
	var word [8]byte
	binary.NativeEndian.PutUint64(word[:], atomic.LoadUint64(d.address))
	return ether.MAC(word[:])
}

// state counts the changes of the link, and says whether it is up.
func (d *device) state() (changes uint32, up bool) {
	changes = atomic.LoadUint32(d.link)
	return changes, changes%2 == 1
}

func devices() []device {
	all := make([]device, C.ew_device_count)
	table := unsafe.Slice((*C.struct_ew_device)(unsafe.Pointer(&C.ew_devices)), len(all))
	for i := range all {
		d := &table[i]
		all[i] = device{
			kind: kind(d.kind), name: C.GoString(d.name), args: C.GoString(d.args), address: (*uint64)(&d.mac),
			firstQueue: int(d.first_queue), queues: int(d.queues), unpinned: C.GoString(d.unpinned),
			pinned: bool(d.pinned), linear: bool(d.linear), posted: int(d.posted), link: (*uint32)(&d.link),
		}
	}
	return all
}

// linkEvents is an eventfd that is written when a memif's link changes, or -1.
func linkEvents() int { return int(C.ew_link_events) }

func failure(text *C.char) error {
	if text == nil {
		return nil
	}
	return errors.New(C.GoString(text))
}

func allocate[T any](count int) []T {
	var zero T
	p := C.calloc(C.size_t(count), C.size_t(unsafe.Sizeof(zero)))
	if p == nil {
		panic("dpdk: out of memory")
	}
	return unsafe.Slice((*T)(p), count)
}

func addressOf(data []byte) C.uintptr_t {
	return C.uintptr_t(uintptr(unsafe.Pointer(unsafe.SliceData(data))))
}

// probe starts the EAL and configures its devices. The arena must stay pinned until stop.
func probe(c dataplane.Config, o options) error {
	args := o.argv()
	argv := allocate[*C.char](len(args) + 1)
	for i, arg := range args {
		argv[i] = C.CString(arg)
	}
	mem, stride := c.Arena.Memory()
	_, buffers := c.Arena.Usage()
	return failure(C.ew_probe(C.int(len(args)), &argv[0], C.struct_ew_config{
		arena: addressOf(mem), buffers: C.uint32_t(buffers), stride: C.uint32_t(stride), headroom: nvm.Headroom,
		mtu: C.int(c.MTU), lanes: C.int(c.Lanes), ports: C.int(c.Queues),
		ip: C.uint32_t(binary.BigEndian.Uint32(c.Addr.Addr().AsSlice())), first_port: C.uint16_t(c.Addr.Port()),
		quiet: C.bool(!o.has("--log-level")),
	}))
}

// start starts the devices, with their first loan of buffers.
func start(loan []nvm.Buffer, references int) error {
	C.ew_lend((*C.uint32_t)(unsafe.Pointer(&loan[0])), C.int(len(loan)))
	return failure(C.ew_start(C.int(references)))
}

// tend resets a NIC that has asked for it, and updates its state. It reports false if a reset failed.
func tend(device int) bool { return bool(C.ew_tend(C.int(device))) }

func stop() { C.ew_stop() }

// received says where in a buffer a frame lies. It mirrors struct ew_received.
type received struct {
	buffer               nvm.Buffer
	offset, size, device uint16
}

var _ [unsafe.Sizeof(received{})]byte = [C.sizeof_struct_ew_received]byte{}

// rxBurst polls a set of queues.
type rxBurst struct {
	c      *C.struct_ew_rx
	loan   []nvm.Buffer
	frames []received
}

func newRxBurst(queues uint64) rxBurst {
	c := &allocate[C.struct_ew_rx](1)[0]
	c.queues = C.uint64_t(queues)
	return rxBurst{
		c:      c,
		loan:   unsafe.Slice((*nvm.Buffer)(unsafe.Pointer(&c.lend)), len(c.lend)),
		frames: unsafe.Slice((*received)(unsafe.Pointer(&c.frames)), len(c.frames)),
	}
}

// receive lends the first buffers of loan, and returns up to most frames.
func (r rxBurst) receive(lending, most int) []received {
	r.c.lending = C.int(lending)
	return r.frames[:C.ew_receive(r.c, C.int(most))]
}

// txBurst gathers frames, each a list of parts.
type txBurst struct {
	c             *C.struct_ew_tx
	returned      []nvm.Buffer
	staging       []byte
	frames, parts int
}

func newTxBurst(largestFrame int) txBurst {
	t := txBurst{c: &allocate[C.struct_ew_tx](1)[0], returned: allocate[nvm.Buffer](int(C.ew_references()))}
	t.c.returned = (*C.uint32_t)(unsafe.Pointer(&t.returned[0]))
	t.staging = allocate[byte](burst * largestFrame)[:0]
	return t
}

// fits reports whether there is room for a frame of so many parts.
func (t *txBurst) fits(parts int) bool { return t.frames < burst && t.parts+parts <= maxParts }

// begin starts a frame, and returns its first bytes for the caller to fill.
func (t *txBurst) begin(queue, size int) []byte {
	t.c.frames[t.frames] = C.struct_ew_frame{queue: C.uint16_t(queue), first_part: C.uint16_t(t.parts)}
	t.frames++
	room := t.stage(size)
	t.point(nvm.Span{Data: room})
	return room
}

// copy adds a copy of data to the frame.
func (t *txBurst) copy(data []byte) {
	room := t.stage(len(data))
	copy(room, data)
	if last := &t.c.parts[t.parts-1]; last.buffer == 0 {
		last.size += C.uint32_t(len(data))
	} else {
		t.point(nvm.Span{Data: room})
	}
}

func (t *txBurst) stage(size int) []byte {
	t.staging = t.staging[:len(t.staging)+size]
	return t.staging[len(t.staging)-size:]
}

// point adds a span to the frame, and takes over a reference to its buffer.
func (t *txBurst) point(s nvm.Span) {
	t.c.parts[t.parts] = C.struct_ew_part{data: addressOf(s.Data), buffer: C.uint32_t(s.Buffer), size: C.uint32_t(len(s.Data))}
	t.parts++
	t.c.frames[t.frames-1].parts++
}

// send empties the burst. The caller must release the buffers that it returns.
func (t *txBurst) send() (dropped int, done []nvm.Buffer) {
	dropped = int(C.ew_send(t.c, C.int(t.frames)))
	t.frames, t.parts, t.staging = 0, 0, t.staging[:0]
	return dropped, t.returned[:t.c.returning]
}
