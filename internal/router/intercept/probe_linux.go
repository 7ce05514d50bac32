package intercept

import (
	"github.com/google/nftables"
	"github.com/google/nftables/expr"

	"github.com/whichhop/whichhop/internal/router/responder"
)

// metaSlave is NFT_META_SDIF: in a VRF, the interface that a packet came in on.
const metaSlave expr.MetaKey = 33

// addProbe takes every PROBE request for this router. Unlike an expiring
// packet, one that the daemon cannot take is dropped: the kernel's responder
// has no access list.
func (r *ruleset) addProbe() {
	if !r.policy.Probe.Enabled {
		return
	}
	limits := r.limiter("probes", r.policy.PerSourcePerSecond, r.policy.ProbesPerSecond)
	input := r.hook("probe", nftables.ChainHookInput, last)
	for _, f := range families {
		r.rule(input, f.icmpType(f.probe), r.alive(), limits.within(f, f.from()), part{meta(metaSlave), storeMark}, r.handOver(probeRequest))
		r.rule(input, f.icmpType(f.probe), r.countLimited(responder.Probe), drop)
	}
}
