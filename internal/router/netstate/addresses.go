package netstate

import (
	"cmp"
	"encoding/binary"
	"math/bits"
	"net/netip"
	"slices"
)

// Address is an address of a link.
type Address struct {
	netip.Addr
	// Subnet is the prefix that it reaches, which may be a peer's.
	Subnet netip.Prefix
	// Scope is the kernel's: 0 for global, and more for narrower ones.
	Scope                 uint8
	Secondary, Deprecated bool
}

const linkScope = 253

// CommonBits counts the leading bits that two addresses of one family share.
func CommonBits(a, b netip.Addr) int {
	x, y, be := a.As16(), b.As16(), binary.BigEndian
	common := bits.LeadingZeros64(be.Uint64(x[:]) ^ be.Uint64(y[:]))
	if common == 64 {
		common += bits.LeadingZeros64(be.Uint64(x[8:]) ^ be.Uint64(y[8:]))
	}
	return common - (128 - a.BitLen())
}

// InboundSource4 returns the address that the kernel sends an ICMPv4 error
// from under icmp_errors_use_inbound_ifaddr, as its inet_select_addr does.
func (s *State) InboundSource4(arrival *Link, sender netip.Addr) (found netip.Addr) {
	for _, a := range arrival.Addresses {
		if !a.Is4() || a.Secondary || a.Scope > linkScope {
			continue
		}
		if a.Subnet.Contains(sender) {
			return a.Addr
		}
		found = cmp.Or(found, a.Addr)
	}
	if found = cmp.Or(found, lent(s.Links[cmp.Or(arrival.VRF, Loopback)])); found.IsValid() {
		return found
	}
	var lender *Link
	for _, l := range s.Links {
		if l.VRF == arrival.VRF && (lender == nil || l.Index < lender.Index) && lent(l).IsValid() {
			lender = l
		}
	}
	return lent(lender)
}

// lent returns the IPv4 address that a link, which may be nil, lends to unnumbered ones.
func lent(l *Link) netip.Addr {
	if l != nil {
		if i := slices.IndexFunc(l.Addresses, func(a Address) bool { return a.Is4() && !a.Secondary && a.Scope < linkScope }); i >= 0 {
			return l.Addresses[i].Addr
		}
	}
	return netip.Addr{}
}

// InboundSource6 returns the address that the kernel sends an ICMPv6 error
// from, by the rules of RFC 6724 with the arrival interface as the outgoing one.
// It returns none where a socket that sends by the link back would get the same.
func (s *State) InboundSource6(arrival, back *Link, sender netip.Addr) netip.Addr {
	best := sourceChoice{sender: sender}
	if best.consider(arrival); best.address.IsValid() || back == nil {
		return best.address
	}
	if best.consider(back); !best.address.IsValid() {
		return netip.Addr{}
	}
	best = sourceChoice{sender: sender}
	for _, l := range s.Links {
		if l.VRF == arrival.VRF {
			best.consider(l)
		}
	}
	return best.address
}

type sourceChoice struct {
	sender, address netip.Addr
	score           int
	link            uint32
}

func (c *sourceChoice) consider(l *Link) {
	const sameLabel = 256 // outranks any length of prefix
	for _, a := range l.Addresses {
		if !a.Is6() || !a.IsGlobalUnicast() || a.Deprecated {
			continue
		}
		score := 1 + min(CommonBits(a.Addr, c.sender), a.Subnet.Bits())
		if a.IsPrivate() == c.sender.IsPrivate() {
			score += sameLabel
		}
		if score > c.score || score == c.score && l.Index < c.link {
			c.address, c.score, c.link = a.Addr, score, l.Index
		}
	}
}
