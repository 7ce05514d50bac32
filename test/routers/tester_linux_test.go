package routers_test

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"net"
	"net/netip"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// This file is a traffic tester. It builds its packets with gopacket and reads
// the replies by hand, so that none of the product's code judges the product.

func serialized(parts ...gopacket.SerializableLayer) []byte {
	buffer := gopacket.NewSerializeBuffer()
	if err := gopacket.SerializeLayers(buffer, gopacket.SerializeOptions{FixLengths: true, ComputeChecksums: true}, parts...); err != nil {
		panic(err)
	}
	return buffer.Bytes()
}

// header is an IP header of either family.
type header struct {
	from, to string
	ttl      uint8
}

type ipLayer interface {
	gopacket.SerializableLayer
	gopacket.NetworkLayer
}

func (h header) is6() bool { return strings.Contains(h.from, ":") }

func (h header) layer(protocol layers.IPProtocol) ipLayer {
	if h.is6() {
		return &layers.IPv6{Version: 6, HopLimit: h.ttl, NextHeader: protocol, SrcIP: net.ParseIP(h.from), DstIP: net.ParseIP(h.to)}
	}
	return &layers.IPv4{Version: 4, TTL: h.ttl, Protocol: protocol, SrcIP: net.ParseIP(h.from), DstIP: net.ParseIP(h.to)}
}

// udp returns a packet of that size in all.
func (h header) udp(port, size int) []byte {
	ip, udp := h.layer(layers.IPProtocolUDP), &layers.UDP{SrcPort: 33434, DstPort: layers.UDPPort(port)}
	_ = udp.SetNetworkLayerForChecksum(ip) // either family will do
	return serialized(ip, udp, gopacket.Payload(bytes.Repeat([]byte{'x'}, size-len(serialized(ip, udp)))))
}

// icmp returns a message of the first type in IPv4, and of the second in IPv6.
func (h header) icmp(type4, type6 uint8, id uint16) []byte {
	if !h.is6() {
		return serialized(h.layer(layers.IPProtocolICMPv4), &layers.ICMPv4{TypeCode: layers.CreateICMPv4TypeCode(type4, 0), Id: id, Seq: id})
	}
	ip, icmp := h.layer(layers.IPProtocolICMPv6), &layers.ICMPv6{TypeCode: layers.CreateICMPv6TypeCode(type6, 0)}
	_ = icmp.SetNetworkLayerForChecksum(ip) // it is IPv6
	return serialized(ip, icmp, &layers.ICMPv6Echo{Identifier: id, SeqNumber: id})
}

func etherType(packet []byte) layers.EthernetType {
	return map[byte]layers.EthernetType{4: layers.EthernetTypeIPv4, 6: layers.EthernetTypeIPv6}[packet[0]>>4]
}

func (h header) around(inner []byte) []byte {
	return serialized(h.layer(map[byte]layers.IPProtocol{4: layers.IPProtocolIPv4, 6: layers.IPProtocolIPv6}[inner[0]>>4]), gopacket.Payload(inner))
}

func (h header) gre(inner []byte) []byte {
	return serialized(h.layer(layers.IPProtocolGRE), &layers.GRE{Protocol: etherType(inner), KeyPresent: true, Key: 7}, gopacket.Payload(inner))
}

// tester sends frames from a node to a router's MAC, and hears the ICMP errors that come back.
type tester struct {
	t      *testing.T
	l      *labtest.Lab
	node   string
	router net.HardwareAddr
	ear    *os.File
}

func linkOf(l *labtest.Lab, node, name string) (link *net.Interface) {
	l.Do(node, func() (err error) { link, err = net.InterfaceByName(name); return err })
	return link
}

// packetSocket opens a socket that sends on a device, and hears the frames of a protocol.
func packetSocket(l *labtest.Lab, node, device string, protocol byte) *os.File {
	address := &unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16([]byte{0, protocol}), Ifindex: linkOf(l, node, device).Index}
	var fd int
	l.Do(node, func() (err error) {
		if fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		return unix.Bind(fd, address)
	})
	return os.NewFile(uintptr(fd), device)
}

func newTester(t *testing.T, l *labtest.Lab, node, device string, router net.HardwareAddr) *tester {
	ear := packetSocket(l, node, device, unix.ETH_P_ALL)
	t.Cleanup(func() { _ = ear.Close() })
	return &tester{t, l, node, router, ear}
}

func (a *tester) send(port string, packet []byte) {
	a.t.Helper()
	socket := packetSocket(a.l, a.node, port, 0)
	defer socket.Close()
	ethernet := &layers.Ethernet{SrcMAC: linkOf(a.l, a.node, port).HardwareAddr, DstMAC: a.router, EthernetType: etherType(packet)}
	if _, err := socket.Write(serialized(ethernet, gopacket.Payload(packet))); err != nil {
		a.t.Fatal(err)
	}
}

// reply is an ICMP error.
type reply struct {
	from, to string
	// kind is the type and code, as in "11/0".
	kind  string
	quote []byte
	// objects holds each object's payload by its class and C-Type. It is nil for a plain error.
	objects map[[2]byte]string
}

// ask sends a packet by a port, and returns the next error.
func (a *tester) ask(port string, packet []byte) reply {
	a.t.Helper()
	a.send(port, packet)
	_ = a.ear.SetReadDeadline(time.Now().Add(30 * time.Second)) // the read reports a closed socket
	for {
		frame := make([]byte, 1<<14)
		n, err := a.ear.Read(frame)
		if err != nil {
			a.t.Fatalf("no reply to %x: %v", packet, err)
		}
		switch ip := frame[14:n]; {
		case bytes.HasPrefix(frame, a.router): // the socket hears what its own node sends too
		case frame[12] == 0x08 && frame[13] == 0 && ip[9] == 1 && (ip[20] == 3 || ip[20] == 11):
			a.check(len(ip) <= 576 && sums(ip[:20]) && sums(ip[20:]) && ip[24]|ip[26]|ip[27] == 0, ip)
			return a.read(ip[12:16], ip[16:20], ip[20:], 4*int(ip[25]))
		case frame[12] == 0x86 && ip[6] == 58 && ip[40] < 128:
			a.check(len(ip) <= 1280 && sums(ip[4:6], []byte{0, 58}, ip[8:]) && ip[45]|ip[46]|ip[47] == 0, ip)
			return a.read(ip[8:24], ip[24:40], ip[40:], 8*int(ip[44]))
		}
	}
}

func (a *tester) check(wellFormed bool, b []byte) {
	a.t.Helper()
	if !wellFormed {
		a.t.Fatalf("a size, a checksum or a reserved field is wrong in %x", b)
	}
}

// sums reports whether bytes hold a right Internet checksum.
func sums(parts ...[]byte) bool {
	total := 0
	for i, b := range bytes.Join(parts, nil) {
		total += int(b) << (8 * (1 - i%2))
	}
	return total%0xFFFF == 0
}

func (a *tester) read(from, to net.IP, icmp []byte, quoted int) reply {
	a.t.Helper()
	r := reply{from: from.String(), to: to.String(), kind: fmt.Sprint(icmp[0], "/", icmp[1]), quote: icmp[8:]}
	if quoted == 0 {
		return r
	}
	b := icmp[8+quoted:]
	a.check(b[0] == 0x20 && b[1] == 0 && sums(b), b)
	r.quote, r.objects = r.quote[:quoted], map[[2]byte]string{}
	for b = b[4:]; len(b) > 0; b = b[binary.BigEndian.Uint16(b):] {
		_, twice := r.objects[[2]byte(b[2:])]
		a.check(!twice, b)
		r.objects[[2]byte(b[2:])] = string(b[4:binary.BigEndian.Uint16(b)])
	}
	return r
}

// interfaceFields writes the fields that a C-Type announces.
func interfaceFields(ctype byte, link *net.Interface, address string) string {
	var b []byte
	if ctype&8 != 0 {
		b = binary.BigEndian.AppendUint32(b, uint32(link.Index))
	}
	if ctype&4 != 0 {
		a := netip.MustParseAddr(address)
		b = append(append(b, 0, map[bool]byte{true: 1, false: 2}[a.Is4()], 0, 0), a.AsSlice()...)
	}
	if ctype&2 != 0 {
		name := make([]byte, (len(link.Name)+4)/4*4)
		name[0] = byte(len(name))
		copy(name[1:], link.Name)
		b = append(b, name...)
	}
	if ctype&1 != 0 {
		b = binary.BigEndian.AppendUint32(b, uint32(link.MTU))
	}
	return string(b)
}
