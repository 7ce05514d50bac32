package intercept

import (
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/setup"
)

// Under [transit] decapsulate, a tunnel's expiring packet goes the way of a
// probe whatever its outer source, since only the daemon reads the inner one.

// decapsulates reports whether the daemon answers the inner source of some tunnels of the family.
func (b *builder) decapsulates(f family) bool { return b.tunnelProtocols(f) != nil }

func (b *builder) tunnelProtocols(f family) (protocols []uint32) {
	inIP := policy.InIPv6
	if f.is4() {
		inIP = policy.InIPv4
	}
	if b.setup.Mode == setup.Passive {
		return nil
	}
	if b.policy.Decapsulate&inIP != 0 {
		protocols = []uint32{unix.IPPROTO_IPIP, unix.IPPROTO_IPV6}
	}
	if b.policy.Decapsulate&policy.InGRE != 0 {
		protocols = append(protocols, unix.IPPROTO_GRE)
	}
	return protocols
}

// forExpiringTunnels adds a rule for each such protocol.
func (b *builder) forExpiringTunnels(c *chain, f family, terms ...term) {
	for _, p := range b.tunnelProtocols(f) {
		c.add("A tunnel's packet expires here, and its inner source may be answered", f.ttl.is(1), protocol.is(p), all(terms...))
	}
}

// forQuotedTunnels adds rules for an ICMP message of a type that quotes such a
// packet at an offset. In IPv6 an extension header may hide the protocol.
func (b *builder) forQuotedTunnels(c *chain, f family, typ, offset uint32, terms ...term) {
	protocols, quoted := b.tunnelProtocols(f), transportBytes(offset+9, 1)
	if !f.is4() && protocols != nil {
		protocols, quoted = append(protocols, unix.IPPROTO_DSTOPTS, unix.IPPROTO_ROUTING, unix.IPPROTO_FRAGMENT), transportBytes(offset+6, 1)
	}
	for _, p := range protocols {
		c.add("It quotes what may be a tunnel's expired packet", f.icmpType(typ), quoted.is(p), all(terms...))
	}
}

// audienceOf returns the sources that may be shown one of the objects. It
// returns nil if the family needs no rules, and an empty set if only its tunnels do.
func (b *builder) audienceOf(f family, objects policy.Reveal) *set {
	audience := b.prefixSet("audience", f, b.policy.Audience(objects))
	if audience == nil && b.decapsulates(f) {
		return b.set(setKind{name: "audience" + f.name, key: f.addressType, interval: true}, nil)
	}
	return audience
}
