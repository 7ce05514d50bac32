package nlattr

import (
	"errors"

	"golang.org/x/sys/unix"
)

// ErrInterrupted means that the table changed during a dump, which may so have
// missed entries.
var ErrInterrupted = errors.New("the table changed while it was read")

// Open opens a non-blocking netlink socket, which listens to the groups given.
func Open(protocol int, groups ...int) (int, error) {
	fd, err := unix.Socket(unix.AF_NETLINK, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, protocol)
	if err != nil {
		return -1, err
	}
	err = unix.Bind(fd, &unix.SockaddrNetlink{Family: unix.AF_NETLINK})
	for _, group := range groups {
		err = errors.Join(err, unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_ADD_MEMBERSHIP, group))
	}
	if err != nil {
		return -1, errors.Join(err, unix.Close(fd))
	}
	return fd, nil
}

// Enlarge gives a socket a receive buffer of that size, or as much as the system allows.
func Enlarge(fd, size int) {
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, size) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, size)
	}
}

// ErrorOf returns the error, if any, in the body of an NLMSG_ERROR or NLMSG_DONE message.
func ErrorOf(body []byte) error {
	if len(body) < 4 || native.Uint32(body) == 0 {
		return nil
	}
	return unix.Errno(-int32(native.Uint32(body)))
}

// Visitor is given each message of a dump. The body is valid during the call
// only, and an error ends the dump.
type Visitor func(kind uint16, body []byte) error

// Dump reads a whole table through a socket of its own. The request is a fixed
// header and any attributes, by which the kernel filters where it can.
func Dump(protocol int, kind uint16, request []byte, visit Visitor) error {
	fd, err := Open(protocol)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	if err := unix.SetsockoptInt(fd, unix.SOL_NETLINK, unix.NETLINK_GET_STRICT_CHK, 1); err != nil {
		return err
	}
	// The kernel sizes its datagrams by the largest read so far, and a wide route needs a large one.
	buffer := make([]byte, 64<<10)
	if _, _, err := Ask(fd, End(Begin(nil, unix.NLMSG_NOOP, unix.NLM_F_REQUEST|unix.NLM_F_ACK)), buffer); err != nil {
		return err
	}
	if _, err := unix.Write(fd, End(append(Begin(nil, kind, unix.NLM_F_REQUEST|unix.NLM_F_DUMP), request...))); err != nil {
		return err
	}
	var interrupted error
	for {
		n, err := unix.Read(fd, buffer) // each read makes the kernel queue the next part
		if err != nil {
			return err
		}
		for b := buffer[:n]; len(b) >= messageHeader; {
			if native.Uint16(b[6:])&unix.NLM_F_DUMP_INTR != 0 {
				interrupted = ErrInterrupted
			}
			kind, body, rest := NextMessage(b)
			if kind == unix.NLMSG_DONE || kind == unix.NLMSG_ERROR {
				if err := ErrorOf(body); err != nil {
					return err
				}
				return interrupted
			}
			if err := visit(kind, body); err != nil {
				return err
			}
			b = rest
		}
	}
}

// Ask sends a request, and reads its one answer into the buffer. It needs no
// sequence numbers: the kernel has answered when the write returns.
func Ask(fd int, request, buffer []byte) (kind uint16, body []byte, err error) {
	if _, err := unix.Write(fd, request); err != nil {
		return 0, nil, err
	}
	n, err := unix.Read(fd, buffer)
	if err != nil {
		return 0, nil, err
	}
	if kind, body, _ = NextMessage(buffer[:n]); kind == unix.NLMSG_ERROR {
		return kind, nil, ErrorOf(body)
	}
	return kind, body, nil
}
