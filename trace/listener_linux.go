package trace

import (
	"encoding/binary"
	"errors"
	"net/netip"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
)

// openWithQuotes is openNetwork, with errors read from a raw ICMP socket where
// the process may have one. The error queue withholds the quoted headers, which
// show what a NAT or a policer did, and drops an error whose quoted port is not ours.
func openWithQuotes(target netip.Addr, o Options) (network, error) {
	n, err := openNetwork(target, o)
	if s, ok := n.(*socket); ok {
		if fd, err := s.listen(o); err == nil {
			s.listener = &unix.PollFd{Fd: int32(fd), Events: unix.POLLIN}
		}
	}
	return n, err
}

func (s *socket) listen(o Options) (int, error) {
	fd, err := s.newSocket(unix.SOCK_RAW, int(s.flow.family().ICMP()), o)
	if err != nil {
		return 0, err
	}
	program, err := bpf.Assemble(s.flow.errorFilter())
	if err != nil {
		return 0, err
	}
	filter := make([]unix.SockFilter, len(program))
	for i, step := range program {
		filter[i] = unix.SockFilter{Code: step.Op, Jt: step.Jt, Jf: step.Jf, K: step.K}
	}
	if s.ip == ipv6Options {
		err = unix.SetsockoptInt(fd, unix.SOL_IPV6, unix.IPV6_RECVPKTINFO, 1)
	}
	return fd, errors.Join(err,
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]}),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS, 1))
}

// errorFilter passes what may quote the target's address or our port, so that
// other traces on this host do not fill the socket.
func (f *flow) errorFilter() []bpf.Instruction {
	var findICMP bpf.Instruction = bpf.LoadMemShift{} // only IPv4 delivers its header
	if f.family() == icmpext.IPv6 {
		findICMP = bpf.LoadConstant{Dst: bpf.RegX}
	}
	transport := uint32(headerLen + f.family().HeaderLen())
	port, target := transport, f.target.Addr().As16()
	if f.protocol == ICMP {
		port += 4
	}
	return []bpf.Instruction{
		findICMP,
		bpf.LoadIndirect{Off: transport - 4, Size: 4},
		bpf.JumpIf{Val: be.Uint32(target[12:]), SkipTrue: 2},
		bpf.LoadIndirect{Off: port, Size: 2},
		bpf.JumpIf{Val: uint32(f.source.Port()), SkipFalse: 1},
		bpf.RetConstant{Val: 0xFFFF},
		bpf.RetConstant{},
	}
}

// readListener takes one message from the listener, and returns it if it is a reply.
func (s *socket) readListener() *reply {
	n, controlLen, _, peer, err := unix.Recvmsg(int(s.listener.Fd), s.data[:], s.control[:], 0)
	if err != nil {
		return nil
	}
	message, local, ok := overheard(s.flow.family(), s.data[:n], s.control[:controlLen])
	if !ok {
		return nil
	}
	r := s.flow.readWholeError(addrPort(peer).Addr(), local, message)
	if r != nil {
		r.at, _ = s.readControl(s.control[:controlLen])
	}
	return r
}

// overheard returns the ICMP message in what a raw socket read, and the address
// that it was sent to. The kernel has checked only ICMPv6's checksum.
func overheard(family icmpext.Family, data, control []byte) (message []byte, local netip.Addr, ok bool) {
	if family == icmpext.IPv6 {
		return data, arrivalAddress(control), true
	}
	packet, ok := icmpext.ParsePacket(data)
	return packet.Payload, packet.Destination, ok && icmpext.Checksum(packet.Payload) == 0
}

// arrivalAddress returns the address that an IPv6 packet was sent to.
func arrivalAddress(control []byte) netip.Addr {
	var info unix.Inet6Pktinfo
	messages, _ := unix.ParseSocketControlMessage(control)
	for _, m := range messages {
		if m.Header.Level == unix.SOL_IPV6 && m.Header.Type == unix.IPV6_PKTINFO {
			_, _ = binary.Decode(m.Data, binary.NativeEndian, &info) // the kernel wrote it whole
		}
	}
	return netip.AddrFrom16(info.Addr)
}
