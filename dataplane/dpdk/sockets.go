//go:build dpdk

package dpdk

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// deviceSockets finds the sockets behind net_af_packet and net_af_xdp, which
// DPDK does not offer, so that a lane can sleep on them.
func deviceSockets() ([]int, error) {
	files, err := os.ReadDir("/proc/self/fd")
	if err != nil {
		return nil, fmt.Errorf("find the devices' sockets: %w", err)
	}
	var sockets []int
	for _, file := range files {
		if fd, err := strconv.Atoi(file.Name()); err == nil && isDeviceSocket(fd) {
			sockets = append(sockets, fd)
		}
	}
	if len(sockets) == 0 {
		return nil, errors.New("cannot find the devices' sockets in /proc/self/fd")
	}
	return sockets, nil
}

func isDeviceSocket(fd int) bool {
	domain, err := unix.GetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_DOMAIN)
	if err != nil || domain != unix.AF_PACKET {
		return err == nil && domain == unix.AF_XDP
	}
	version, err := unix.GetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_VERSION)
	return err == nil && version == unix.TPACKET_V2
}

// removeStaleSockets deletes the socket files of memif servers that were killed,
// which would keep their successors from listening.
func removeStaleSockets(eal []string) {
	for _, arg := range eal {
		path := deviceArg(arg, "socket")
		if strings.Contains(arg, "net_memif") && deviceArg(arg, "role") == "server" && deviceArg(arg, "socket-abstract") == "no" && isStale(path) {
			_ = os.Remove(path) // if it stays, the driver says so
		}
	}
}

// deviceArg returns the value of a key among a device's comma-separated arguments.
func deviceArg(args, key string) string {
	for field := range strings.SplitSeq(args, ",") {
		if value, ok := strings.CutPrefix(field, key+"="); ok {
			return value
		}
	}
	return ""
}

func isStale(path string) bool {
	if info, err := os.Lstat(path); err != nil || info.Mode().Type() != fs.ModeSocket {
		return false
	}
	conn, err := net.Dial("unixpacket", path)
	if err == nil {
		_ = conn.Close()
	}
	return errors.Is(err, unix.ECONNREFUSED)
}
