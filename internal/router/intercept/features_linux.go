package intercept

import (
	"encoding/binary"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"github.com/google/nftables/xt"

	"github.com/whichhop/whichhop/internal/router/policy"
)

// Features is what the kernel lets the rules do. The daemon works without each.
type Features struct {
	// Rewrites is false where nftables may not change a packet, as in a user
	// namespace. Every packet is then taken before routing.
	Rewrites bool
	// Queues is needed behind a firewall that drops the daemon's errors, and to
	// keep the kernel from relaying the errors of a tunnel.
	Queues bool

	nativeQueue, sockets, notrack bool
}

// MayMark reports whether packets may be rewritten and given the policy's mark
// bits. An "ip rule" that looked at those could send them another way.
func (f Features) MayMark(p *policy.Policy, ruleMarks uint32) bool {
	return f.Rewrites && ruleMarks&p.MarkMask == 0
}

func (t *Table) findFeatures() {
	t.Rewrites = t.accepts(families[0].setTTL(2))
	t.sockets = t.accepts(hasSocket)
	t.notrack = t.accepts(part{&expr.Notrack{}})
	t.nativeQueue = true
	if t.Queues = t.accepts(t.enqueue(1)); !t.Queues {
		t.nativeQueue = false
		t.Queues = t.accepts(t.enqueue(1))
	}
}

// accepts tries a rule in a chain that no packet reaches.
func (t *Table) accepts(rule part) bool {
	chain := t.conn.AddChain(&nftables.Chain{Table: t.table, Name: "trial"})
	t.conn.AddRule(&nftables.Rule{Table: t.table, Chain: chain, Exprs: rule})
	t.conn.DelChain(chain)
	return t.flush() == nil
}

// hasSocket matches a packet that a local socket will take.
var hasSocket = compare(&expr.Socket{Key: expr.SocketKeyTransparent, Register: 1}, expr.CmpOpLte, 1)

// enqueue holds a packet for the daemon's verdict, or passes it if there is no
// daemon. Some kernels have only the statement, and some only the iptables target.
func (f Features) enqueue(queue uint16) part {
	if f.nativeQueue {
		return part{&expr.Queue{Num: queue, Total: 1, Flag: expr.QueueFlagBypass}}
	}
	info := make(xt.Unknown, 8)
	for i, v := range []uint16{queue, 1, uint16(expr.QueueFlagBypass)} {
		binary.NativeEndian.PutUint16(info[2*i:], v)
	}
	return part{&expr.Target{Name: "NFQUEUE", Rev: 3, Info: &info}}
}
