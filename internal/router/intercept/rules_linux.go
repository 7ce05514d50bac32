package intercept

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/google/nftables"

	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/setup"
)

// Rules is the daemon's rule set as data. Building it needs no kernel.
type Rules struct {
	// main is the inet table. The other two hook single devices.
	main, bridge, netdev *table
	// Rehearses is set where the rules stop the frames that [Bundles] sends.
	Rehearses bool
}

// table holds its parts in the order that they were added.
type table struct {
	family   nftables.TableFamily
	counters []string
	limits   []limit
	sets     []*set
	chains   []*chain
}

// limit is a rate that several rules share.
type limit struct {
	name      string
	perSecond uint32
}

type set struct {
	setKind
	elements []element
}

// setKind is what cannot change while a set exists.
type setKind struct {
	name     string
	key      nftables.SetDatatype
	interval bool
	// timeout is set for a set that rules add to.
	timeout time.Duration
	// version is changed to make such a set forget its elements.
	version uint64
}

type element struct {
	text string
	// key is the value, or the start of an interval. end is the first value past
	// the interval, if there is one.
	key, end string
}

type chain struct {
	name string
	// hook is nil for a chain that is only jumped to.
	hook  *hook
	rules []rule
}

type hook struct {
	point    hookPoint
	priority int32
	device   string
}

type hookPoint struct {
	name   string
	number *nftables.ChainHook
}

var (
	atPrerouting  = hookPoint{"prerouting", nftables.ChainHookPrerouting}
	atInput       = hookPoint{"input", nftables.ChainHookInput}
	atForward     = hookPoint{"forward", nftables.ChainHookForward}
	atOutput      = hookPoint{"output", nftables.ChainHookOutput}
	atPostrouting = hookPoint{"postrouting", nftables.ChainHookPostrouting}
	atIngress     = hookPoint{"ingress", nftables.ChainHookIngress}
	atEgress      = hookPoint{"egress", nftables.ChainHookEgress}
)

type rule struct {
	term
	comment string
}

// add appends a rule, whose terms run in order until one fails.
func (c *chain) add(comment string, terms ...term) {
	c.rules = append(c.rules, rule{all(terms...), comment})
}

// builder adds to one table.
type builder struct {
	*table
	*facts
	policy *policy.Policy
	setup  *setup.Setup
	// heartbeat is nil until a rule needs it.
	heartbeat *set
	ownOutput *chain
}

// Build returns the rules for a policy on a router.
func Build(p *policy.Policy, s *setup.Setup) *Rules {
	f := factsOf(p, s.State)
	begin := func(family nftables.TableFamily) *builder {
		return &builder{table: &table{family: family}, facts: f, policy: p, setup: s}
	}
	main, bridge, netdev := begin(nftables.TableFamilyINet), begin(nftables.TableFamilyBridge), begin(nftables.TableFamilyNetdev)
	for _, kind := range limitedKinds {
		main.counters = append(main.counters, limitedCounter(kind))
	}
	main.chain(statusChain).add(Status{s.Mode.String(), s.User}.comment(), back)
	main.addTailEnd()
	main.addTransit()
	main.addProbe()
	main.addHeadEnd()
	bridge.addBridgePorts()
	netdev.addDevices()
	return &Rules{main.table, bridge.table, netdev.table, f.hasMembers && main.reveals(policy.OutgoingSub)}
}

// NeedHeartbeat reports whether the rules look for one, and so stop its packets.
func (r *Rules) NeedHeartbeat() bool { return r.main.setNamed(heartbeatSet) != nil }

// reveals reports whether the daemon may add one of the objects to some error.
func (b *builder) reveals(objects policy.Reveal) bool {
	return b.setup.Mode != setup.Passive && b.policy.Audience(objects) != nil
}

func (b *builder) chain(name string) *chain {
	c := &chain{name: name}
	b.chains = append(b.chains, c)
	return c
}

// hook adds a base chain. Its name must always stand for the same hook, since
// the chain stays for the daemon's life.
func (b *builder) hook(name string, point hookPoint, priority int32) *chain {
	c := b.chain(name)
	c.hook = &hook{point: point, priority: priority}
	return c
}

func (t *table) setNamed(name string) *set {
	for _, s := range t.sets {
		if s.name == name {
			return s
		}
	}
	return nil
}

// set returns the set of that name, which it adds unless it is there.
func (b *builder) set(kind setKind, elements []element) *set {
	s := b.setNamed(kind.name)
	if s == nil {
		s = &set{kind, elements}
		b.sets = append(b.sets, s)
	}
	return s
}

// dynamicSet is one that rules add to.
func (b *builder) dynamicSet(name string, key nftables.SetDatatype, timeout time.Duration) *set {
	return b.set(setKind{name: name, key: key, timeout: timeout}, nil)
}

func (b *builder) linkSet(name string, links []uint32) *set {
	var elements []element
	for _, index := range links {
		elements = append(elements, element{text: fmt.Sprint(index), key: string(hostOrder(index))})
	}
	return b.set(setKind{name: name, key: nftables.TypeIFIndex}, elements)
}

// prefixSet adds the family to the name. It returns nil if none of the prefixes is of the family.
func (b *builder) prefixSet(name string, f family, prefixes []netip.Prefix) *set {
	var elements []element
	for _, p := range prefixes {
		if p.Addr().Is4() == f.is4() {
			elements = append(elements, element{p.String(), string(p.Addr().AsSlice()), string(policy.After(p).AsSlice())})
		}
	}
	if elements == nil {
		return nil
	}
	return b.set(setKind{name: name + f.name, key: f.addressType, interval: true}, elements)
}
