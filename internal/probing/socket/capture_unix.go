//go:build linux || darwin || freebsd

package socket

import (
	"fmt"
	"net"
	"net/netip"
	"syscall"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// capture reads the frames of one interface.
type capture struct {
	fd handle
	// linkLen is the length of what comes before a frame's IP header.
	linkLen int
	// buffer has the size that the device must be read with.
	buffer []byte
}

// captureTCP reads answers from every interface that has an address, since the BSDs
// give a raw socket no TCP.
func (s *portableSocket) captureTCP() error {
	if len(s.captures) > 0 {
		return nil
	}
	links, err := net.Interfaces()
	if err != nil {
		return fmt.Errorf("list the interfaces: %w", err)
	}
	for _, link := range links {
		if addresses, _ := link.Addrs(); len(addresses) == 0 || link.Flags&net.FlagUp == 0 {
			continue
		}
		switch c, err := openCapture(link); {
		case isDenied(err):
			return thisSystem.denied(&s.Config)
		case err != nil:
			return fmt.Errorf("read TCP answers on %s: %w", link.Name, err)
		case c != nil:
			e := &endpoint{fd: c.fd}
			s.captures = append(s.captures, e)
			s.watch(e, func(_ *endpoint, deliver func(*Incoming)) error { return s.readTCP(c, uint32(link.Index), deliver) })
		}
	}
	return nil
}

func (s *portableSocket) readTCP(c *capture, link uint32, deliver func(*Incoming)) error {
	return c.read(func(frame []byte, at time.Time) {
		packet, ok := icmpext.ParsePacket(frame[min(len(frame), c.linkLen):])
		if ok && packet.Protocol == syscall.IPPROTO_TCP && !packet.LaterFragment {
			s.incoming = Incoming{At: at, From: netip.AddrPortFrom(s.zones.scoped(packet.Source, link), 0), Data: packet.Payload}
			deliver(&s.incoming)
		}
	})
}
