package intercept

import (
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/responder"
)

// addHeadEnd hands over the errors that quote a tunnel's packet. The kernel
// does nothing with those of UDP tunnels but learn the path MTU, so a copy will
// do. It relays some of the others, and so must wait for the daemon's verdict.
func (b *builder) addHeadEnd() {
	if b.policy.Audience(policy.Underlay) == nil {
		return
	}
	limits := b.limiter("underlay", b.policy.PerSourcePerSecond, b.policy.UnderlayPerSecond)
	input := b.hook("underlay", atInput, last)
	if b.underlayInVRF {
		b.noteErrorsInVRFs()
	}
	for _, f := range families {
		// SRv6 has no device, so its errors are always looked for.
		quotedProtocol, quotedPort := transportBytes(8+6, 1), transportBytes(8+40+2, 2)
		protocols := []uint32{unix.IPPROTO_IPIP, unix.IPPROTO_IPV6, unix.IPPROTO_GRE, unix.IPPROTO_ROUTING, unix.IPPROTO_DSTOPTS}
		if f.is4() {
			quotedProtocol, quotedPort, protocols = transportBytes(8+9, 1), transportBytes(8+20+2, 2), protocols[:3]
		}
		c := b.chain("underlay" + f.name)
		for _, typ := range f.underlayErrors() {
			input.add("An error that may be about a tunnel's packet", f.icmpType(typ), b.alive(), goTo(c))
		}
		take := func(comment string, quotes, how term) {
			c.add(comment, quotes, limits.within(f, f.from), how)
			c.add("The excess is left to the kernel", quotes, countLimited(responder.Underlay), accept)
		}
		copied := all(b.copyOver(underlayError), accept)
		for _, p := range b.tunnelPorts {
			take("It quotes the port of a UDP tunnel", all(quotedProtocol.is(unix.IPPROTO_UDP), quotedPort.is(uint32(p))), copied)
		}
		held := copied
		if b.setup.Features.Queues && b.kernelRelays {
			held = b.hold()
		}
		for _, p := range protocols {
			take("It quotes a protocol that tunnels use", quotedProtocol.is(p), held)
		}
	}
}

// underlayErrors returns the ICMP types that a head-end translates.
func (f family) underlayErrors() []uint32 {
	if f.is4() {
		return []uint32{3, 11}
	}
	return []uint32{1, 2, 3}
}

// noteErrorsInVRFs copies the errors that enter a VRF, while their interface
// is still known. By the input hook the VRF's device has taken its place.
func (b *builder) noteErrorsInVRFs() {
	limits := b.limiter("underlay_notes", b.policy.PerSourcePerSecond, b.policy.UnderlayPerSecond)
	prerouting, inside := b.hook("underlay_arrived", atPrerouting, last), b.linkSet("inside_vrf", b.inVRF)
	for _, f := range families {
		for _, typ := range f.underlayErrors() {
			prerouting.add("Note the interface of an error that enters a VRF", f.icmpType(typ), inLink.in(inside), b.alive(), limits.within(f, f.from), b.copyOver(arrivedNote))
		}
	}
}
