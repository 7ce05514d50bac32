package doctor

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/setup"
)

// Has reports whether the process has a capability.
func Has(capability int) bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err != nil || sets[0].Effective&(1<<capability) != 0
}

type checks []Check

func (c *checks) note(name, message string) {
	*c = append(*c, Check{Name: name, Status: OK, Message: message})
}

// expect adds a check, which is good, or else has the status, the fault and the mend.
func (c *checks) expect(name string, holds bool, good string, status Status, fault, mend string) bool {
	if holds {
		c.note(name, good)
	} else {
		*c = append(*c, Check{name, status, fault, mend})
	}
	return holds
}

// Examine checks the host for the policy in a file. It sends no packet, and
// hooks none. The user is the one that the daemon runs as, or empty to find out.
func Examine(p *policy.Policy, file, user string) []Check {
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
	if status, runs := intercept.RunningDaemon(); !runs {
		features.Queues = c.listening(p, features)
	} else {
		c.note("daemon", fmt.Sprintf("a daemon is running, in %s mode, so its group and port are not tried", cmp.Or(status.Mode, "an unknown")))
		if user == "" && status.Mode != "" {
			user = fmt.Sprint(status.User)
		}
	}
	who, err := accountOf(user)
	var host setup.Host
	var hostErr, fileErr error
	if err == nil {
		err = who.do(func() {
			host, hostErr = setup.Read(features)
			_, fileErr = policy.Load(file)
		})
	}
	if !c.expect("user", err == nil, "judged with the privileges of "+who.about, Failure, fmt.Sprint(err), "name the daemon's user with --user, and run as root") {
		return c
	}
	if !who.standIn {
		c.expect("files", fileErr == nil, "that user can read the configuration and its keys", Warning, "as that user: "+fmt.Sprint(fileErr), "chgrp the file to that user's group, and chmod it 640")
	}
	if !c.expect("netlink", hostErr == nil, "links, addresses and rules can be read", Failure, fmt.Sprint(hostErr), "allow netlink sockets") {
		return c
	}
	host.User = who.user
	s := setup.Choose(p, host)
	forwards := anyLink(s.State, func(l *netstate.Link) bool { return l.Forwards4 || l.Forwards6 })
	c.expect("forwarding", forwards, "the host forwards packets", Warning,
		"the host forwards nothing, so it answers only as a target", "on a router, set net.ipv4.ip_forward=1 and net.ipv6.conf.all.forwarding=1")
	c.mode(s)
	return append(c, Conflicts(p, s)...)
}

var modes = map[setup.Mode]string{
	setup.Exact:   "the daemon makes Time Exceeded, and names the way that the kernel chose",
	setup.Careful: "the kernel makes every error, and the way out is named only where a look-up is certain",
	setup.Passive: "the kernel's errors are left as they are",
}

// mode gives a line for each hazard, and one for the usual ones that are absent.
func (c *checks) mode(s *setup.Setup) {
	c.note("mode", fmt.Sprintf("the mode is %s: %s", s.Mode, modes[s.Mode]))
	for _, h := range s.Hazards {
		*c = append(*c, Check{h.Name, Warning, fmt.Sprintf("%s mode, because %s", h.Allows, h.Why), h.Mend})
	}
	for _, absent := range [][2]string{
		{"firewall", "no output chain can pass the kernel's errors and drop the daemon's"},
		{"rewrite", "nftables may rewrite packets"},
		{"marks", fmt.Sprintf("no ip rule looks at mark bits %#x", s.MarkMask)},
		{"ipsec", "no IPsec policy acts on forwarded packets"},
	} {
		if !slices.ContainsFunc(s.Hazards, func(h setup.Hazard) bool { return h.Name == absent[0] }) {
			c.note(absent[0], absent[1])
		}
	}
}

func anyLink(s *netstate.State, matches func(*netstate.Link) bool) bool {
	for _, l := range s.Links {
		if matches(l) {
			return true
		}
	}
	return false
}

// listening reports whether the daemon would get its queue.
func (c *checks) listening(p *policy.Policy, features setup.Features) (queues bool) {
	log, err := intercept.OpenLog(p.LogGroup)
	if c.expect("nflog", err == nil, fmt.Sprintf("NFLOG group %d is free", p.LogGroup), Failure, fmt.Sprint(err), "modprobe nfnetlink_log, or choose another [intercept] log_group") {
		if features.Queues {
			err = log.BindQueue()
		}
		err = errors.Join(err, log.Close())
		queues = features.Queues && err == nil
		c.expect("queue-number", err == nil, fmt.Sprintf("queue %d is free", p.LogGroup), Warning, fmt.Sprint(err), "modprobe nfnetlink_queue, or choose another [intercept] log_group")
	}
	if p.MetricsListen.IsValid() {
		l, err := net.Listen("tcp", p.MetricsListen.String())
		if err == nil {
			err = l.Close()
		}
		c.expect("metrics", err == nil, p.MetricsListen.String()+" is free", Failure, fmt.Sprint(err), "choose another [metrics] listen")
	}
	return queues
}

// Conflicts checks the policy against the host, apart from the mode.
func Conflicts(p *policy.Policy, host *setup.Setup) []Check {
	var c checks
	s := host.State
	if p.Underlay.PropagateTTL {
		c.expect("propagate-ttl", host.MarkMask != 0, "propagate_ttl has mark bits to use", Warning,
			"propagate_ttl has no effect, since it needs to rewrite packets and to use mark bits", "see the checks rewrite and marks of whichhop doctor")
	}
	if host.Mode != setup.Passive {
		c.expect("queue", host.Features.Queues, "the kernel can queue packets", Warning,
			"the kernel cannot queue packets, so a strict output firewall leaves every error plain, and a tunnel's error may be told twice", "modprobe nft_queue, or nft_compat and xt_NFQUEUE")
	}
	if p.Probe.Enabled {
		c.expect("kernel-probe", netstate.Sysctl("ipv4/icmp_echo_enable_probe") == "0", "the kernel's PROBE responder is off", Warning,
			"the kernel's PROBE responder is on, and would answer anyone if this process were killed", "set net.ipv4.icmp_echo_enable_probe=0")
	}
	if p.Audience(policy.OutgoingSub) != nil {
		c.expect("source-nat", !host.Firewall.ChangesHeaders() || !anyLink(s, func(l *netstate.Link) bool { return l.Spread == netstate.ByHeaders }), "no NAT changes what a bond hashes", Warning,
			"NAT may change what a bond hashes, so its outgoing member is left out", "remove the postrouting NAT chain, or hash on layer2")
		c.expect("bonds", !anyLink(s, func(l *netstate.Link) bool { return l.Spread == netstate.ByChance && l.Members != nil }), "every bond keeps a flow on one member", Warning,
			"a bond, or a macvlan on a bundle, picks members in a way that cannot be foreseen, so its outgoing member is left out", "on a bond, use mode 802.3ad, balance-xor or active-backup, and a hash policy other than encap3+4")
	}
	for _, w := range p.Warnings() {
		c = append(c, Check{"setting", Warning, w.Message, w.Mend})
	}
	for _, r := range p.Rules {
		covers := func(l *netstate.Link) bool { return r.Covers(policy.Arrival{Interface: l.Name, VRF: s.NameOf(l.VRF)}) }
		if slices.Concat(r.Interfaces, r.VRFs) != nil && !anyLink(s, covers) {
			c = append(c, Check{"rule", Warning, fmt.Sprintf("the rule at line %d matches no interface of this host", r.Line), "check its interfaces and vrfs against ip link"})
		}
	}
	return c
}
