package intercept

import (
	"os"
	"slices"
	"strings"
	"time"

	"github.com/google/nftables"
)

// Others is what other software has set up in netfilter.
type Others struct {
	// DropsOutput is set where a chain drops the outgoing packets that it does not name.
	DropsOutput  bool
	outputChains []*nftables.Chain
	// DestinationNAT and SourceNAT are set where a chain may translate before
	// routing, and after it.
	DestinationNAT, SourceNAT bool
}

// DaemonRuns reports whether a daemon's table exists.
func DaemonRuns() bool {
	_, err := new(nftables.Conn).ListTableOfFamily(tableName, nftables.TableFamilyINet)
	return err == nil
}

// Survey looks at every table. What it cannot read may be anything.
func Survey() Others {
	chains, err := new(nftables.Conn).ListChains()
	legacy := func(table string) bool {
		return slices.ContainsFunc([]string{"ip", "ip6"}, func(family string) bool {
			names, _ := os.ReadFile("/proc/net/" + family + "_tables_names") // absent without legacy iptables
			return slices.Contains(strings.Fields(string(names)), table)
		})
	}
	nat := err != nil || legacy("nat")
	o := Others{DropsOutput: legacy("filter"), DestinationNAT: nat, SourceNAT: nat}
	for _, c := range chains {
		if c.Hooknum == nil || c.Table.Family == nftables.TableFamilyBridge {
			continue
		}
		last := *c.Hooknum == *nftables.ChainHookPostrouting
		o.DestinationNAT = o.DestinationNAT || c.Type == nftables.ChainTypeNAT // a reply to SNAT is translated before routing too
		o.SourceNAT = o.SourceNAT || last && c.Type == nftables.ChainTypeNAT
		if (last || *c.Hooknum == *nftables.ChainHookOutput) && c.Type != nftables.ChainTypeNAT && c.Table.Name != tableName {
			o.outputChains = append(o.outputChains, c)
			o.DropsOutput = o.DropsOutput || c.Policy != nil && *c.Policy == nftables.ChainPolicyDrop
		}
	}
	return o
}

// FiltersOutput reports whether any rule or policy looks at outgoing packets.
func (o Others) FiltersOutput() bool {
	return o.DropsOutput || slices.ContainsFunc(o.outputChains, func(c *nftables.Chain) bool {
		rules, err := new(nftables.Conn).GetRules(c.Table, c)
		return err != nil || len(rules) > 0
	})
}

// NAT says what NAT may do, from a survey that is at most a second old.
type NAT struct {
	surveyed time.Time
	others   Others
}

// Translates reports whether NAT may change a packet before routing, and after it.
func (n *NAT) Translates() (before, after bool) {
	if time.Since(n.surveyed) > time.Second {
		n.others, n.surveyed = Survey(), time.Now()
	}
	return n.others.DestinationNAT, n.others.SourceNAT
}
