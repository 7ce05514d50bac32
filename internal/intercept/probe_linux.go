package intercept

import (
	"errors"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

// addProbe takes every PROBE request for this router. Unlike an expiring
// packet, one that the daemon cannot take is dropped: the kernel's responder
// has no access list.
func (r *ruleset) addProbe() {
	if !r.policy.Probe.Enabled {
		return
	}
	take := r.chain("probe_take")
	r.rule(take, r.handOver(probeRequest))
	refuse := append(part{&expr.Objref{Type: int(nftables.ObjTypeCounter), Name: r.unanswered().Name}}, drop...)
	limits := r.limit("probes", r.policy.ProbesPerSecond, refuse, func(family) *nftables.Chain { return take })
	input := r.hook("probe", nftables.ChainHookInput, last)
	for _, f := range families {
		r.rule(input, f.icmpType(f.probe), in(meta(expr.MetaKeyNFPROTO), r.heartbeat), goTo(limits))
		r.rule(input, f.icmpType(f.probe), refuse)
	}
}

func (t *Table) unanswered() *nftables.CounterObj {
	return &nftables.CounterObj{Table: t.table, Name: "probes_unanswered"}
}

// UnansweredProbes returns how many PROBE requests were dropped over a rate
// limit or while the daemon was stalled.
func (t *Table) UnansweredProbes() (uint64, error) {
	// A connection of its own keeps the answers to batches in order.
	object, err := new(nftables.Conn).GetObject(t.unanswered())
	if counter, ok := object.(*nftables.CounterObj); ok {
		return counter.Packets, nil
	}
	return 0, errors.Join(errors.New("cannot read the nftables counter"), err)
}
