package setup

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"
	"strings"

	"github.com/whichhop/whichhop/internal/router/policy"
)

// Mode says who makes an error, and so how much can be known of its packet.
type Mode uint8

// The modes, each bolder than the one before.
const (
	// Passive leaves the kernel's errors as they are.
	Passive Mode = iota
	// Careful has the kernel make every error, and adds objects to it.
	Careful
	// Exact lets the kernel route an expiring packet, and then answers it.
	Exact
)

func (m Mode) String() string { return [...]string{"passive", "careful", "exact"}[m] }

// Hazard is a reason not to be bolder than a mode.
type Hazard struct {
	// Name is that of the check in "whichhop doctor".
	Name      string
	Allows    Mode
	Why, Mend string
}

// Setup is what the daemon is to do on a host.
type Setup struct {
	Host
	Mode    Mode
	Hazards []Hazard
	// Trial is set where the firewall is the only hazard. A source then gets the
	// exact mode once a trial error to it has passed the firewall.
	Trial bool
	// Escort is set where an extended error must skip the chains that the kernel's has passed.
	Escort bool
	// MarkMask holds the mark bits that the rules may use. It is zero if there are none.
	MarkMask uint32
}

const firewallHazard = "firewall"

// Choose picks the boldest mode that is known to be safe.
func Choose(p *policy.Policy, h Host) *Setup {
	if h.DroppedReplies > 0 {
		h.Firewall.Output |= Discerns | Drops
	}
	s := &Setup{Host: h, Mode: Exact}
	s.Escort = h.Firewall.Output&Discerns != 0 && h.Firewall.Output != Discerns
	s.checkKernel(p)
	s.checkRouting(p)
	s.checkFirewall()
	s.Trial = len(s.Hazards) == 1 && s.Hazards[0].Name == firewallHazard
	if s.Trial {
		s.Hazards[0].Why += "; a source gets the exact mode once a trial error to it has passed"
	}
	return s
}

// HeldBackByFirewall reports whether the kernel makes Time Exceeded for every
// source because of the firewall.
func (s *Setup) HeldBackByFirewall() bool {
	return !s.Trial && slices.ContainsFunc(s.Hazards, func(h Hazard) bool { return h.Name == firewallHazard })
}

// Why gives the reasons for the mode in one line.
func (s *Setup) Why() string {
	return cmp.Or(s.join(func(h Hazard) string { return h.Why }), "nothing on this router stands in the way")
}

// Mend says what would allow a bolder mode. It is empty in the exact one.
func (s *Setup) Mend() string { return s.join(func(h Hazard) string { return h.Mend }) }

func (s *Setup) join(text func(Hazard) string) string {
	var all []string
	for _, h := range s.Hazards {
		all = append(all, text(h))
	}
	return strings.Join(all, "; ")
}

func (s *Setup) limit(mode Mode, name, why, mend string) {
	s.Mode = min(s.Mode, mode)
	s.Hazards = append(s.Hazards, Hazard{name, mode, why, mend})
}

func (s *Setup) checkKernel(p *policy.Policy) {
	if !s.Features.Rewrites {
		s.limit(Careful, "rewrite", "nftables may not rewrite packets", "run outside a user namespace")
	}
	if p.Forwarding == policy.ByHardware {
		s.limit(Careful, "hardware", "a chip forwards, and hashes in a way of its own", `if the kernel forwards after all, set [intercept] forwarding = "auto"`)
	}
	if s.IPsec.Present {
		s.limit(Careful, "ipsec", "an IPsec policy may drop a packet after the TTL check, or take it off its route", "bind the policies to xfrm interfaces, with if_id")
	}
}

func (s *Setup) checkRouting(p *policy.Policy) {
	rules := s.State.Rules
	mask := cmp.Or(p.MarkMask, freeBits(rules.Marks))
	if mask&rules.Marks != 0 {
		s.limit(Careful, "marks", fmt.Sprintf("an ip rule looks at mark bits %#x", mask&rules.Marks),
			"give each fwmark rule a mask, as in fwmark 7/0xff, and keep [intercept] mark_mask unset or clear of it")
	} else if s.Features.Rewrites {
		s.MarkMask = mask
	}
	if rules.TellApart(0, s.User) {
		s.limit(Passive, "user", fmt.Sprintf("an ip rule routes user %d, who runs the daemon, unlike the kernel", s.User),
			"make each uidrange hold both user 0 and the daemon's, or neither")
	}
}

func (s *Setup) checkFirewall() {
	f := s.Firewall
	suspect := func(name, why, mend string) {
		if f.Unread != "" {
			why = fmt.Sprintf("%s (%s cannot be read, and so may hold anything)", why, f.Unread)
			mend = "let the daemon read that, as SupplementaryGroups=root does for /proc/net; if this remains, " + mend
		}
		s.limit(Careful, name, why, mend)
	}
	discerning := func(e Effects) bool { return f.Output&Discerns != 0 && f.Output&e != 0 }
	if discerning(Drops) {
		suspect(firewallHazard, "an output chain may pass the kernel's errors and drop the daemon's",
			"accept outgoing ICMP Time Exceeded whatever its connection state")
	}
	if discerning(Alters) || discerning(Marks) && s.State.Rules.Marks != 0 {
		suspect("connmark", "an output chain may route or alter an error by its connection",
			"route replies by net.ipv4.fwmark_reflect and net.ipv6.fwmark_reflect, and not by connection mark")
	}
	if f.SourceNAT && s.State.Rules.BySource {
		suspect("nat-rules", "NAT routes an error a second time, and an ip rule may then match its source", "select the uplinks' tables by mark, and not by source")
	}
	// A packet in a VRF crosses the prerouting hook twice.
	if f.MarksArrivals() && len(s.State.VRFs) > 0 {
		suspect("vrf-marks", "a prerouting chain may wipe the daemon's mark from a packet in a VRF", "set marks in the forward hook")
	}
	if s.Escort && !s.Features.Queues {
		s.limit(Passive, "queue", "the kernel cannot queue packets, which an extended error needs to pass this firewall",
			"modprobe nft_queue, or nft_compat and xt_NFQUEUE")
	}
}

// freeBits returns four mark bits that no rule looks at, or else the default ones.
func freeBits(taken uint32) uint32 {
	const preferred = 0x00F00000
	for turn := 0; turn < 32; turn += 4 {
		if mask := bits.RotateLeft32(preferred, turn); mask&taken == 0 {
			return mask
		}
	}
	free := ^taken
	for bits.OnesCount32(free) > 4 {
		free &= free - 1
	}
	return cmp.Or(free, preferred)
}
