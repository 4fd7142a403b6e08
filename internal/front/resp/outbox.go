package resp

import (
	"net"
	"sync"
	"syscall"
	"time"
)

const (
	// maxUnread bounds the replies that wait for one client. Many clients send
	// a whole pipeline before they read, so a reply must not hold up the next command.
	maxUnread = 64 << 20
	// A client that takes less than writeChunk in writeTimeout is disconnected.
	writeChunk   = 256 << 10
	writeTimeout = time.Minute
)

// outbox writes a connection's replies: at once what the socket has room for, and the rest in the background.
type outbox struct {
	conn net.Conn
	// socket is nil if conn is not one.
	socket syscall.RawConn

	mu       sync.Mutex
	progress sync.Cond
	waiting  []byte
	// memory covers waiting, and what is being written.
	memory  loan
	writing bool
	err     error
}

func newOutbox(conn net.Conn, memory *budget) *outbox {
	o := &outbox{conn: conn, memory: loan{from: memory}}
	o.progress.L = &o.mu
	if socket, ok := conn.(*net.TCPConn); ok {
		o.socket, _ = socket.SyscallConn() // fails only if Write will
	}
	return o
}

// send queues replies, and waits while more than limit bytes would be unread.
func (o *outbox) send(replies []byte, limit int) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	if len(replies) > 0 && !o.writing && o.err == nil && o.socket != nil {
		replies = replies[o.writeNow(replies):]
	}
	for len(replies) > 0 && o.err == nil {
		n := min(len(replies), allowance) // so that an empty outbox always has room
		if size := o.memory.size + n; size > limit || !o.memory.resize(size) {
			o.progress.Wait()
			continue
		}
		o.waiting, replies = append(o.waiting, replies[:n]...), replies[n:]
		if !o.writing {
			o.writing = true
			go o.write()
		}
	}
	return o.err
}

// hasRoom reports that send would not wait for so many bytes.
func (o *outbox) hasRoom(size int) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return !o.writing && size <= allowance
}

// writeNow never waits. It leaves an error for write to meet again.
func (o *outbox) writeNow(replies []byte) (written int) {
	_ = o.socket.Control(func(fd uintptr) { written, _ = syscall.Write(int(fd), replies) })
	return max(written, 0)
}

func (o *outbox) write() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for len(o.waiting) > 0 && o.err == nil {
		chunk := o.waiting[:min(len(o.waiting), writeChunk)]
		o.waiting = o.waiting[len(chunk):]
		o.mu.Unlock()
		_ = o.conn.SetWriteDeadline(time.Now().Add(writeTimeout)) // fails only if Write will
		_, err := o.conn.Write(chunk)
		o.mu.Lock()
		o.err = err
		o.memory.resize(len(o.waiting))
		o.progress.Broadcast()
	}
	if o.err != nil {
		_ = o.conn.Close() // wakes the reader
	}
	o.waiting, o.writing = nil, false
	o.memory.resize(0)
	o.progress.Broadcast()
}

// drain waits until everything is written, or cannot be.
func (o *outbox) drain() {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.writing {
		o.progress.Wait()
	}
}
