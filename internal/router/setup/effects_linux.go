package setup

import (
	"hash/maphash"
	"maps"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

const (
	verdictDrop = 0
	anyEffect   = Discerns | Drops | Rejects | Marks | Alters
)

var digestSeed = maphash.MakeSeed()

// chainGraph holds the chains of one table by name.
type chainGraph map[string]*chainSummary

type chainSummary struct {
	effects Effects
	jumps   []string
	// jumpsByMap is set where a verdict map, which is not read, may lead to any chain.
	jumpsByMap bool
	digest     uint64
}

// from sums up a chain and all that it leads to.
func (g chainGraph) from(start string) (effects Effects, digest uint64) {
	seen, mapped := map[string]bool{}, false
	for waiting := []string{start}; len(waiting) > 0; waiting = waiting[1:] {
		c := g[waiting[0]]
		if c == nil || seen[waiting[0]] {
			continue
		}
		seen[waiting[0]] = true
		effects, digest = effects|c.effects, digest+c.digest
		waiting = append(waiting, c.jumps...)
		if c.jumpsByMap && !mapped {
			mapped, waiting = true, slices.AppendSeq(waiting, maps.Keys(g))
		}
	}
	return effects, digest
}

func (g chainGraph) addRule(chain string, expressions []byte) {
	if g[chain] == nil {
		g[chain] = &chainSummary{}
	}
	c := g[chain]
	for _, e := range nlattr.All(expressions) {
		name, data := nlattr.Text(nlattr.Find(e, unix.NFTA_EXPR_NAME)), nlattr.Find(e, unix.NFTA_EXPR_DATA)
		c.effects |= c.effectsOf(name, data)
		if name != "counter" && name != "quota" && name != "last" { // these change with the traffic
			c.digest = maphash.Comparable(digestSeed, [2]uint64{c.digest, maphash.Bytes(digestSeed, e)})
		}
	}
}

// effectsOf also notes where an expression jumps to. One that it does not know may do anything.
func (c *chainSummary) effectsOf(name string, data []byte) Effects {
	number := func(kind uint16) uint32 { return nlattr.NetworkUint32(nlattr.Find(data, kind)) }
	has := func(kind uint16) bool { return nlattr.Find(data, kind) != nil }
	switch name {
	case "cmp", "bitwise", "range", "byteorder", "counter", "last", "log", "exthdr", "fib", "rt", "hash", "xfrm", "notrack":
	case "ct", "socket", "limit", "quota", "numgen", "connlimit", "dynset":
		return Discerns
	case "objref":
		if number(unix.NFTA_OBJREF_IMM_TYPE) != unix.NFT_OBJECT_COUNTER {
			return Discerns
		}
	case "payload":
		if has(unix.NFTA_PAYLOAD_SREG) {
			return Alters
		}
	case "meta":
		return metaEffects(number(unix.NFTA_META_KEY), has(unix.NFTA_META_SREG))
	case "lookup":
		if has(unix.NFTA_LOOKUP_DREG) && number(unix.NFTA_LOOKUP_DREG) == unix.NFT_REG_VERDICT {
			c.jumpsByMap = true
			return Drops
		}
	case "immediate":
		verdict := nlattr.Find(nlattr.Find(data, unix.NFTA_IMMEDIATE_DATA), unix.NFTA_DATA_VERDICT)
		if target := nlattr.Find(verdict, unix.NFTA_VERDICT_CHAIN); target != nil {
			c.jumps = append(c.jumps, nlattr.Text(target))
		} else if verdict != nil && nlattr.NetworkUint32(nlattr.Find(verdict, unix.NFTA_VERDICT_CODE)) == verdictDrop {
			return Drops
		}
	case "reject":
		return Drops | Rejects
	case "tproxy":
		return Marks
	case "match":
		if !among(nlattr.Text(nlattr.Find(data, unix.NFTA_MATCH_NAME)), "comment tcp udp icmp icmp6 multiport addrtype set mark iprange physdev policy ttl hl tos dscp") {
			return Discerns
		}
	case "target":
		return targetEffects(nlattr.Text(nlattr.Find(data, unix.NFTA_TARGET_NAME)))
	default:
		return anyEffect
	}
	return 0
}

func metaEffects(key uint32, writes bool) Effects {
	differing := []uint32{
		unix.NFT_META_LEN, unix.NFT_META_PRIORITY, unix.NFT_META_SKUID, unix.NFT_META_SKGID,
		unix.NFT_META_CGROUP, unix.NFT_META_PRANDOM, unix.NFT_META_SECMARK,
	}
	switch {
	case writes && key == unix.NFT_META_MARK:
		return Marks
	case !writes && slices.Contains(differing, key):
		return Discerns
	}
	return 0
}

// targetEffects is for the targets of iptables-nft.
func targetEffects(name string) Effects {
	switch name {
	case "LOG", "NFLOG", "TRACE", "TCPMSS", "CHECKSUM", "CLASSIFY", "CT", "NOTRACK":
		return 0
	case "REJECT":
		return Drops | Rejects
	case "MARK", "TPROXY":
		return Marks
	case "CONNMARK":
		return Discerns | Marks
	case "DSCP", "TOS", "TTL", "HL":
		return Alters
	}
	return anyEffect
}
