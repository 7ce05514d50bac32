package socket

// What a system cannot send, whatever the privilege, and what to do instead.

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
