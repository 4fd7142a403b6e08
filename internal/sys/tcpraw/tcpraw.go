// Package tcpraw serves short exchanges on a TCP connection with one read and one write each.
//
// Go's own Read forgets what the poller has reported, and so tries the socket before each wait. For a
// client that sends one small request at a time, that is a third of all system calls.
package tcpraw

import (
	"errors"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Conn belongs to the goroutine that reads its connection.
type Conn struct {
	socket syscall.RawConn
	buffer [2 << 10]byte
	// These are what recvmsg needs. queued comes back as 0 only if no data and no end of the stream wait.
	header  unix.Msghdr
	vector  unix.Iovec
	control struct {
		unix.Cmsghdr
		queued int32
	}
}

// New fails if the kernel cannot say whether a read has emptied the socket.
func New(socket syscall.RawConn) (c *Conn, err error) {
	failure := socket.Control(func(fd uintptr) { err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_INQ, 1) })
	if err = errors.Join(failure, err); err != nil {
		return nil, err
	}
	c = &Conn{socket: socket}
	c.vector.Base, c.header.Iov, c.header.Control = &c.buffer[0], &c.vector, (*byte)(unsafe.Pointer(&c.control))
	c.vector.SetLen(len(c.buffer))
	c.header.SetIovlen(1)
	return c, nil
}

// Serve passes what arrives to answer, and writes its reply. It ends when answer leaves some of its input,
// when a reply does not fit in the socket, or at anything unusual, which the next Read or Write will meet too.
// It returns what has been read and not answered, and what has yet to be written.
//
// Nobody else may write meanwhile. answer must not block, since closing the connection waits for it.
func (c *Conn) Serve(answer func(input []byte) (rest, reply []byte)) (unread, unwritten []byte) {
	_ = c.socket.Read(func(fd uintptr) (done bool) {
		for {
			c.header.SetControllen(int(unsafe.Sizeof(c.control)))
			c.control.queued = 1
			// The socket never blocks, so the scheduler need not be told.
			n, _, errno := unix.RawSyscall(unix.SYS_RECVMSG, fd, uintptr(unsafe.Pointer(&c.header)), 0)
			if errno != 0 || n == 0 {
				return errno != unix.EAGAIN
			}
			if unread, unwritten = answer(c.buffer[:n]); len(unread) > 0 || len(unwritten) == 0 {
				return true
			}
			if n, _, errno = unix.RawSyscall(unix.SYS_WRITE, fd, uintptr(unsafe.Pointer(&unwritten[0])), uintptr(len(unwritten))); errno == 0 {
				unwritten = unwritten[n:]
			}
			if len(unwritten) > 0 || c.control.queued == 0 {
				return len(unwritten) > 0
			}
		}
	})
	return unread, unwritten
}
