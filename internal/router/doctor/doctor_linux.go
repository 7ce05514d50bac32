package doctor

import (
	"errors"
	"fmt"
	"net"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// Has reports whether the process has a capability.
func Has(capability int) bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err != nil || sets[0].Effective&(1<<capability) != 0
}

type checks []Check

// expect adds a check, which is good, or else has the status, the fault and the mend.
func (c *checks) expect(name string, holds bool, good string, status Status, fault, mend string) bool {
	if holds {
		*c = append(*c, Check{Name: name, Status: OK, Message: good})
	} else {
		*c = append(*c, Check{name, status, fault, mend})
	}
	return holds
}

// Examine checks the host for a policy. It sends no packet, and hooks none.
func Examine(p *policy.Policy) []Check {
	var c checks
	const privileges = "run as root, or grant cap_net_admin and cap_net_raw as the systemd unit does"
	c.expect("cap_net_raw", Has(unix.CAP_NET_RAW), "may send ICMP", Failure, "may not open raw sockets", privileges)
	if !c.expect("cap_net_admin", Has(unix.CAP_NET_ADMIN), "may set up nftables", Failure, "may not set up nftables, nor check the rest", privileges) {
		return c
	}
	features, err := intercept.FindFeatures()
	if !c.expect("nftables", err == nil, "the kernel has nftables with owned tables", Failure, fmt.Sprint(err), "use Linux 5.13 or later, and modprobe nf_tables") {
		return c
	}
	if intercept.DaemonRuns() {
		c = append(c, Check{Name: "daemon", Status: OK, Message: "a daemon is running, so its group and port are not tried"})
	} else {
		c.listening(p, features)
	}
	state, err := netstate.Read()
	if !c.expect("netlink", err == nil, "links, addresses and rules can be read", Failure, fmt.Sprint(err), "allow netlink sockets") {
		return c
	}
	forwards := anyLink(state, func(l *netstate.Link) bool { return l.Forwards4 || l.Forwards6 })
	c.expect("forwarding", forwards, "the host forwards packets", Warning,
		"the host forwards nothing, so it answers only as a target", "on a router, set net.ipv4.ip_forward=1 and net.ipv6.conf.all.forwarding=1")
	others := intercept.Survey()
	c.expect("firewall", !others.DropsOutput, "no output chain drops by default", Warning,
		"an output chain may drop by default; if it drops the daemon's Time Exceeded, fewer equal-cost paths are named",
		"accept outgoing ICMP Time Exceeded whatever its connection state")
	if hashed := func(l *netstate.Link) bool { return l.Spread == netstate.ByHeaders }; p.Audience(policy.OutgoingSub) != nil {
		c.expect("source-nat", !others.SourceNAT || !anyLink(state, hashed), "no NAT changes what a bond hashes", Warning,
			"NAT may change what a bond hashes, so its outgoing member is left out", "remove the postrouting NAT chain, or hash on layer2")
	}
	return append(c, Conflicts(p, state, features)...)
}

func anyLink(s *netstate.State, matches func(*netstate.Link) bool) bool {
	for _, l := range s.Links {
		if matches(l) {
			return true
		}
	}
	return false
}

func (c *checks) listening(p *policy.Policy, features intercept.Features) {
	log, err := intercept.OpenLog(p.LogGroup)
	if c.expect("nflog", err == nil, fmt.Sprintf("NFLOG group %d is free", p.LogGroup), Failure, fmt.Sprint(err), "modprobe nfnetlink_log, or choose another [intercept] log_group") {
		if features.Queues {
			err = log.BindQueue()
		}
		err = errors.Join(err, log.Close())
		c.expect("queue-number", err == nil, fmt.Sprintf("queue %d is free", p.LogGroup), Warning, fmt.Sprint(err), "modprobe nfnetlink_queue, or choose another [intercept] log_group")
	}
	if p.MetricsListen.IsValid() {
		l, err := net.Listen("tcp", p.MetricsListen.String())
		if err == nil {
			err = l.Close()
		}
		c.expect("metrics", err == nil, p.MetricsListen.String()+" is free", Failure, fmt.Sprint(err), "choose another [metrics] listen")
	}
}

// Conflicts checks the policy against the kernel's features and settings.
func Conflicts(p *policy.Policy, s *netstate.State, features intercept.Features) []Check {
	var c checks
	loss := "so fewer equal-cost paths are named"
	if p.Underlay.PropagateTTL {
		loss += ", and propagate_ttl has no effect"
	}
	c.expect("rewrite", features.Rewrites, "nftables may rewrite packets", Warning,
		"nftables may not rewrite packets, "+loss, "run outside a user namespace")
	c.expect("marks", s.RuleMarks&p.MarkMask == 0, fmt.Sprintf("no ip rule looks at mark bits %#x", p.MarkMask), Warning,
		fmt.Sprintf("an ip rule looks at mark bits %#x, %s", s.RuleMarks&p.MarkMask, loss),
		"give each fwmark rule a mask, as in fwmark 7/0xff, and keep [intercept] mark_mask clear of it")
	c.expect("queue", features.Queues, "the kernel can queue packets", Warning,
		"the kernel cannot queue packets, so a strict output firewall leaves every error plain, and a tunnel's error may be told twice", "modprobe nft_queue, or nft_compat and xt_NFQUEUE")
	if p.Probe.Enabled {
		c.expect("kernel-probe", netstate.Sysctl("ipv4/icmp_echo_enable_probe") == "0", "the kernel's PROBE responder is off", Warning,
			"the kernel's PROBE responder is on, and would answer anyone if this process were killed", "set net.ipv4.icmp_echo_enable_probe=0")
	}
	if p.Audience(policy.OutgoingSub) != nil {
		c.expect("bonds", !anyLink(s, func(l *netstate.Link) bool { return l.Spread == netstate.ByChance && l.Members != nil }), "every bond keeps a flow on one member", Warning,
			"a bond, or a macvlan on a bundle, picks members in a way that cannot be foreseen, so its outgoing member is left out", "on a bond, use mode 802.3ad, balance-xor or active-backup, and a hash policy other than encap3+4")
	}
	for _, r := range p.Rules {
		covers := func(l *netstate.Link) bool { return r.Covers(policy.Arrival{Interface: l.Name, VRF: s.NameOf(l.VRF)}) }
		if slices.Concat(r.Interfaces, r.VRFs) != nil && !anyLink(s, covers) {
			c = append(c, Check{"rule", Warning, fmt.Sprintf("the rule at line %d matches no interface of this host", r.Line), "check its interfaces and vrfs against ip link"})
		}
	}
	return c
}
