package setup

import (
	"errors"
	"fmt"
	"hash/maphash"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// TableName is the name of the daemon's own nftables tables.
const TableName = "whichhop"

const (
	nftables       = unix.NFNL_SUBSYS_NFTABLES << 8
	inetIngress    = 5 // NF_INET_INGRESS
	attrHookDevice = 3
)

// FirewallVersion returns a text that changes whenever the firewall may have.
// It is cheap, unlike listening for changes, which makes the kernel write a
// notice for each element that other software loads.
func FirewallVersion() string {
	var generation uint32
	if fd, err := nlattr.Open(unix.NETLINK_NETFILTER); err == nil {
		defer unix.Close(fd)
		request := nlattr.End(append(nlattr.Begin(nil, nftables|unix.NFT_MSG_GETGEN, unix.NLM_F_REQUEST), 0, 0, 0, 0))
		if _, body, _ := nlattr.Ask(fd, request, make([]byte, 256)); len(body) > 4 {
			generation = nlattr.NetworkUint32(nlattr.Find(body[4:], unix.NFTA_GEN_ID))
		}
	}
	tables, _ := legacyTables(os.DirFS("/proc"))
	return fmt.Sprint(generation, tables)
}

// ReadFirewall reads every table but the daemon's.
func ReadFirewall() (f Firewall) {
	var tables []string
	tables, f.Unread = legacyTables(os.DirFS("/proc"))
	f.addLegacy(tables)
	err := nlattr.ErrInterrupted
	for tries := 0; tries < 3 && errors.Is(err, nlattr.ErrInterrupted); tries++ {
		err = f.addNftables()
	}
	if err != nil {
		f.Arrival, f.Output, f.NAT, f.SourceNAT, f.Unread = anyEffect, anyEffect, true, true, "the nftables rule set"
	}
	return f
}

type tableID struct {
	family byte
	name   string
}

// baseChain is a chain on a hook.
type baseChain struct {
	table        tableID
	name, device string
	hook         uint32
	nat, drops   bool
}

func readBaseChains() (chains []baseChain, err error) {
	err = nlattr.Dump(unix.NETLINK_NETFILTER, nftables|unix.NFT_MSG_GETCHAIN, make([]byte, 4), func(_ uint16, body []byte) error {
		family, b := body[0], body[4:]
		hook, table := nlattr.Find(b, unix.NFTA_CHAIN_HOOK), nlattr.Text(nlattr.Find(b, unix.NFTA_CHAIN_TABLE))
		isIP := family == unix.NFPROTO_INET || family == unix.NFPROTO_IPV4 || family == unix.NFPROTO_IPV6
		if hook != nil && isIP && table != TableName {
			chains = append(chains, baseChain{
				table:  tableID{family, table},
				name:   nlattr.Text(nlattr.Find(b, unix.NFTA_CHAIN_NAME)),
				device: nlattr.Text(nlattr.Find(hook, attrHookDevice)),
				hook:   nlattr.NetworkUint32(nlattr.Find(hook, unix.NFTA_HOOK_HOOKNUM)),
				nat:    nlattr.Text(nlattr.Find(b, unix.NFTA_CHAIN_TYPE)) == "nat",
				drops:  nlattr.NetworkUint32(nlattr.Find(b, unix.NFTA_CHAIN_POLICY)) == verdictDrop,
			})
		}
		return nil
	})
	return chains, err
}

func (f *Firewall) addNftables() error {
	chains, err := readBaseChains()
	if err != nil {
		return err
	}
	tables := map[tableID]chainGraph{}
	for _, c := range chains {
		if c.nat { // its rules never see an error, and a reply to SNAT is translated before routing
			f.NAT, f.SourceNAT = true, f.SourceNAT || c.hook == unix.NF_INET_POST_ROUTING
			continue
		}
		if c.hook == unix.NF_INET_LOCAL_IN || c.hook == unix.NF_INET_FORWARD {
			continue
		}
		if tables[c.table] == nil {
			if tables[c.table], err = readRules(c.table); err != nil {
				return err
			}
		}
		effects, digest := tables[c.table].from(c.name)
		if c.drops {
			effects |= Drops
		}
		switch {
		case c.hook == unix.NF_INET_PRE_ROUTING:
			f.Arrival |= effects
		case c.hook != inetIngress:
			f.Output |= effects
			f.Digest += maphash.Comparable(digestSeed, [2]uint64{digest, uint64(effects)})
		case effects&Rejects != 0 && !slices.Contains(f.RejectsAtIngress, c.device):
			f.RejectsAtIngress = append(f.RejectsAtIngress, c.device)
		}
	}
	return nil
}

func readRules(t tableID) (chainGraph, error) {
	graph := chainGraph{}
	request := nlattr.Append([]byte{t.family, 0, 0, 0}, unix.NFTA_RULE_TABLE, []byte(t.name+"\x00")...)
	return graph, nlattr.Dump(unix.NETLINK_NETFILTER, nftables|unix.NFT_MSG_GETRULE, request, func(_ uint16, body []byte) error {
		graph.addRule(nlattr.Text(nlattr.Find(body[4:], unix.NFTA_RULE_CHAIN)), nlattr.Find(body[4:], unix.NFTA_RULE_EXPRESSIONS))
		return nil
	})
}

func among(word, words string) bool { return slices.Contains(strings.Fields(words), word) }

// addLegacy assumes of each table the most that it is used for, since its rules are not read.
func (f *Firewall) addLegacy(tables []string) {
	for _, table := range tables {
		switch table {
		case "nat":
			f.NAT, f.SourceNAT = true, true
		case "mangle":
			f.Arrival |= Marks
			f.Output |= Discerns | Drops | Marks
		default:
			f.Output |= Discerns | Drops
		}
	}
}
