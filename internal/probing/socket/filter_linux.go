package socket

import (
	"encoding/binary"
	"math"

	"golang.org/x/net/bpf"
	"golang.org/x/sys/unix"
)

// A raw socket is given every packet of its protocol. These filters keep other
// programs' traffic from filling it.

var (
	pass = bpf.RetConstant{Val: math.MaxUint16}
	drop = bpf.RetConstant{}
)

// attach runs a program with the offset of the transport header in register X.
func attach(d *descriptor, steps ...bpf.Instruction) error {
	var findTransport bpf.Instruction = bpf.LoadMemShift{} // only IPv4 delivers its header
	if d.family == ipv6 {
		findTransport = bpf.LoadConstant{Dst: bpf.RegX}
	}
	return setFilter(d.fd, append([]bpf.Instruction{findTransport}, steps...))
}

func setFilter(fd int, steps []bpf.Instruction) error {
	program, err := bpf.Assemble(steps)
	if err != nil {
		return err
	}
	filter := make([]unix.SockFilter, len(program))
	for i, step := range program {
		filter[i] = unix.SockFilter{Code: step.Op, Jt: step.Jt, Jf: step.Jf, K: step.K}
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(filter)), Filter: &filter[0]})
}

// filterAnswers passes what can answer a probe.
func (s *linuxSocket) filterAnswers(d *descriptor) error {
	if s.Protocol == TCP {
		return attach(d, bpf.LoadIndirect{Off: tcpFlagsAt, Size: 1}, bpf.JumpIf{Cond: bpf.JumpBitsSet, Val: synOrReset, SkipFalse: 1}, pass, drop)
	}
	return attach(d, bpf.LoadIndirect{Size: 1}, bpf.JumpIf{Val: uint32(s.replyType(d.family.Family)), SkipFalse: 1}, pass, drop)
}

// filterErrors passes what may quote the only target's address, or else the
// first port, in case a NAT has left another address in the quote.
func (s *linuxSocket) filterErrors(d *descriptor, firstPort uint16) error {
	quotedTransport := uint32(icmpHeaderLen + d.family.HeaderLen())
	port, target := quotedTransport, s.OnlyTarget.As16()
	if s.Protocol == ICMP {
		port += 4
	}
	return attach(d,
		bpf.LoadIndirect{Off: quotedTransport - 4, Size: 4},
		bpf.JumpIf{Val: binary.BigEndian.Uint32(target[12:]), SkipTrue: 2},
		bpf.LoadIndirect{Off: port, Size: 2},
		bpf.JumpIf{Val: uint32(firstPort), SkipFalse: 1},
		pass, drop)
}
