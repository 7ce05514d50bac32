package socket

import (
	"fmt"
	"net/netip"
	"os"
)

// system is what sets one system's sockets apart. The few calls that differ are in system_*.go.
type system struct {
	name string
	// getPrivilege tells a user how to come by raw sockets.
	getPrivilege string
	// plainICMP says that any user may have an ICMP socket, which sees every ICMP
	// message and sends only Echo.
	plainICMP bool
	// ttlIsReadLate says that an IPv4 packet may leave with a TTL that its socket was
	// given after the packet was sent.
	ttlIsReadLate bool
	// listensByAddress says that an ICMP socket must be bound to the probes' source.
	listensByAddress bool
	// stampsPackets says that the kernel tells when a packet came.
	stampsPackets bool
	// icmpv4 reads what an IPv4 ICMP socket gives.
	icmpv4 func(datagram []byte) (to netip.Addr, message []byte, ok bool)
	// lacks says why the system cannot send such probes whatever the privilege, or is empty.
	lacks func(*Config) string
}

var (
	// A content filter, such as a firewall program, holds a packet back and sends it later,
	// and XNU reads the TTL from the socket only then (rip_output in bsd/netinet/raw_ip.c).
	darwinSystem = system{
		name: "macOS", getPrivilege: "run it with sudo", plainICMP: true, ttlIsReadLate: true, stampsPackets: true,
		icmpv4: messageFromDarwin, lacks: lacksMarks,
	}
	freeBSDSystem = system{name: "FreeBSD", getPrivilege: "run it as root", stampsPackets: true, icmpv4: messageAsSent, lacks: freeBSDLacks}
	windowsSystem = system{
		name: "Windows", getPrivilege: `use a terminal that was opened with "Run as administrator"`, listensByAddress: true,
		icmpv4: messageAsSent, lacks: windowsLacks,
	}
)

// refusal is an error that says what to do, and matches its kind without spelling it out.
type refusal struct {
	advice string
	kind   error
}

func (r *refusal) Error() string { return r.advice }

func (r *refusal) Unwrap() error { return r.kind }

// denied is the error for a raw socket that the user may not have.
func (s *system) denied(c *Config) error {
	what, instead := "tracing needs", ""
	switch {
	case c.ExtendedEcho:
		what = "PROBE needs"
	case c.Protocol == TCP && s.plainICMP:
		what, instead = "tcp probes need", ", or use udp or icmp probes"
	}
	return &refusal{fmt.Sprintf("on %s, %s raw sockets: %s%s", s.name, what, s.getPrivilege, instead), os.ErrPermission}
}

// lacksMarks holds for every system but Linux.
func lacksMarks(c *Config) string {
	if c.Mark != 0 {
		return "only Linux has firewall marks: leave out the mark, and choose the way by a source address"
	}
	return ""
}

func freeBSDLacks(c *Config) string {
	if c.Interface != "" {
		return "FreeBSD cannot tie probes to an interface: give a source address, or choose a routing table with setfib"
	}
	return lacksMarks(c)
}

// windowsLacks follows Microsoft's "TCP/IP raw sockets", and "IPPROTO_IP socket
// options", which says not to use IP_TOS. A class that silently stayed zero would
// look like the work of the first router.
func windowsLacks(c *Config) string {
	switch {
	case c.Protocol == TCP:
		return "Windows lets no program send tcp probes: use udp or icmp probes"
	case c.TrafficClass != 0:
		return "Windows lets no program set the traffic class of its probes: leave it out"
	}
	return lacksMarks(c)
}
