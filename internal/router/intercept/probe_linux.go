package intercept

import "github.com/whichhop/whichhop/internal/router/responder"

// inVRFLink is, in a VRF, the interface that a packet came in on. The key is NFT_META_SDIF.
var inVRFLink = metaField("sdif", 33, 4, nil)

// addProbe takes every PROBE request for this router. Unlike an expiring
// packet, one that the daemon cannot take is dropped: the kernel's responder
// has no access list.
func (b *builder) addProbe() {
	if !b.policy.Probe.Enabled {
		return
	}
	limits := b.limiter("probes", b.policy.PerSourcePerSecond, b.policy.ProbesPerSecond)
	input := b.hook("probe", atInput, last)
	for _, f := range families {
		input.add("Take a PROBE request, with its interface in the mark", f.icmpType(f.probe), b.alive(), limits.within(f, f.from), mark.setTo(inVRFLink), b.handOver(probeRequest))
		input.add("Keep any other from the kernel's responder", f.icmpType(f.probe), countLimited(responder.Probe), drop)
	}
}
