package socket

import (
	"cmp"
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

// On Linux the portable layer is there for tests, which run it against real routers.
// It takes the ways of macOS where it can, since those need the most code.
var thisSystem = system{
	name: "Linux", getPrivilege: "run as root", ttlIsReadLate: true, stampsPackets: true,
	icmpv4: messageAsSent, lacks: func(*Config) string { return "" },
}

// layerVariable is the environment variable that, set to "portable", selects that layer.
const layerVariable = "WHICHHOP_TEST_SOCKETS"

const receiveBuffer = unix.SO_RCVBUFFORCE

// portableIsSelected is false for a process that may have no raw socket: Linux shows
// it errors only in a way of its own.
func portableIsSelected() bool {
	if os.Getenv(layerVariable) != "portable" {
		return false
	}
	fd, err := newSocket(unix.AF_INET, unix.SOCK_RAW, unix.IPPROTO_ICMP)
	if err == nil {
		closeHandle(fd)
	}
	return err == nil
}

func (s *portableSocket) route(fd handle, f icmpext.Family) error { return s.steer(fd, optionsOf(f)) }

func (s *portableSocket) HasOneWay(source netip.Addr, target netip.AddrPort) bool {
	return s.hasOneWay(s.zones, source, target)
}

func setFragmenting(fd handle, f icmpext.Family, dontFragment bool) error {
	discovery := unix.IP_PMTUDISC_DONT // the same numbers in both families
	if dontFragment {
		discovery = unix.IP_PMTUDISC_PROBE
	}
	return unix.SetsockoptInt(fd, optionsOf(f).level, optionsOf(f).discovery, discovery)
}

// openCapture stands in for /dev/bpf. Such a socket gives frames without their link's header.
func openCapture(link net.Interface) (*capture, error) {
	fd, err := newSocket(unix.AF_PACKET, unix.SOCK_DGRAM, 0)
	if err != nil {
		return nil, err
	}
	enlarge(fd, receiveBuffer, largeBuffer)
	everyProtocol := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
	if err := cmp.Or(setFilter(fd, tcpAnswerFilter(0)), prepareToRead(fd),
		syscall.Bind(fd, &syscall.SockaddrLinklayer{Protocol: everyProtocol, Ifindex: link.Index})); err != nil {
		closeHandle(fd)
		return nil, err
	}
	return &capture{fd: fd, buffer: make([]byte, 256)}, nil
}

func (c *capture) read(each func(frame []byte, at time.Time)) error {
	d, err := receiveFrom(c.fd, c.buffer)
	if err == nil {
		each(d.data, d.at)
	}
	return err
}
