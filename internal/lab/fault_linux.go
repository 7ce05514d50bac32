package lab

import (
	"encoding/binary"
	"fmt"
	"math"
	"strings"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"
)

// Each broken end of a cable has an nftables table of its own, which drops
// packets as they arrive. A sender would be told of a drop on the way out.
const faultTable = "lab_fault_"

// FarEnd returns the other end of the cable in a port.
func (l *Lab) FarEnd(p Port) (Port, error) {
	if _, err := l.find(p.Node); err != nil {
		return Port{}, err
	}
	var others []string
	for _, cable := range l.cables {
		for i, end := range cable {
			if end == p {
				return cable[1-i], nil
			}
			if end.Node == p.Node {
				others = append(others, end.Interface)
			}
		}
	}
	return Port{}, fmt.Errorf("%s has no cable in %q: choose from %s", p.Node, p.Interface, strings.Join(others, ", "))
}

// Break gives a fault to the cable in a node's interface, in place of any that it had.
func (l *Lab) Break(node, device string, f Fault) error {
	near := Port{node, device}
	far, err := l.FarEnd(near)
	if err != nil {
		return err
	}
	if err := f.check(); err != nil {
		return err
	}
	if err := l.dropArrivals(far, f); err != nil {
		return err
	}
	if f.OneWay {
		f = Fault{}
	}
	return l.dropArrivals(near, f)
}

func (f Fault) check() error {
	if inRange := f.LossPercent >= 0 && f.LossPercent <= 100; !inRange {
		return fmt.Errorf("a loss of %v%% is not from 0 to 100", f.LossPercent)
	}
	if f.MTU != 0 && (f.MTU < minMTU || f.MTU > maxMTU) {
		return fmt.Errorf("an MTU of %d is not from %d to %d", f.MTU, minMTU, maxMTU)
	}
	return nil
}

// Mend removes the fault from the cable in a node's interface.
func (l *Lab) Mend(node, device string) error { return l.Break(node, device, Fault{}) }

// MendAll removes every fault.
func (l *Lab) MendAll() error {
	for _, n := range l.Nodes {
		if err := n.changeTables(func(name string) bool { return strings.HasPrefix(name, faultTable) }, func(*nftables.Conn) {}); err != nil {
			return err
		}
	}
	return nil
}

func (l *Lab) dropArrivals(p Port, f Fault) error {
	own := faultTable + p.Interface
	return l.Node(p.Node).changeTables(func(name string) bool { return name == own }, func(c *nftables.Conn) {
		if f.LossPercent == 0 && f.MTU == 0 {
			return
		}
		table := c.AddTable(&nftables.Table{Family: nftables.TableFamilyNetdev, Name: own})
		chain := c.AddChain(&nftables.Chain{
			Table: table, Name: "arriving", Type: nftables.ChainTypeFilter,
			Hooknum: nftables.ChainHookIngress, Priority: nftables.ChainPriorityFirst, Device: p.Interface,
		})
		for _, rule := range f.rules() {
			c.AddRule(&nftables.Rule{Table: table, Chain: chain, Exprs: rule})
		}
	})
}

// changeTables removes some of a node's tables and adds others, in one transaction.
func (n *Node) changeTables(remove func(name string) bool, add func(*nftables.Conn)) error {
	return n.Do(func() error {
		var c nftables.Conn
		tables, err := c.ListTablesOfFamily(nftables.TableFamilyNetdev)
		if err == nil {
			for _, table := range tables {
				if remove(table.Name) {
					c.DelTable(table)
				}
			}
			add(&c)
			err = c.Flush()
		}
		if err != nil {
			return fmt.Errorf("node %s: faults need nftables with its netdev family and numgen: %w", n.Name, err)
		}
		return nil
	})
}

func (f Fault) rules() [][]expr.Any {
	const (
		neighborSolicitation, neighborAdvertisement = 135, 136
		chances                                     = 100_000_000
	)
	accept, drop := &expr.Verdict{Kind: expr.VerdictAccept}, &expr.Verdict{Kind: expr.VerdictDrop}
	// The kernel compares bytes, so a number must be in network order first.
	dropIf := func(number expr.Any, op expr.CmpOp, value uint32) []expr.Any {
		return []expr.Any{
			number, &expr.Byteorder{SourceRegister: 1, DestRegister: 1, Op: expr.ByteorderHton, Len: 4, Size: 4},
			&expr.Cmp{Register: 1, Op: op, Data: binary.BigEndian.AppendUint32(nil, value)}, drop,
		}
	}
	rules := [][]expr.Any{{
		&expr.Meta{Register: 1, Key: expr.MetaKeyPROTOCOL}, &expr.Cmp{Register: 1, Data: binary.BigEndian.AppendUint16(nil, unix.ETH_P_ARP)}, accept,
	}, {
		&expr.Meta{Register: 1, Key: expr.MetaKeyL4PROTO}, &expr.Cmp{Register: 1, Data: []byte{unix.IPPROTO_ICMPV6}},
		&expr.Payload{DestRegister: 1, Base: expr.PayloadBaseTransportHeader, Len: 1},
		&expr.Range{Register: 1, FromData: []byte{neighborSolicitation}, ToData: []byte{neighborAdvertisement}}, accept,
	}}
	if f.MTU != 0 {
		rules = append(rules, dropIf(&expr.Meta{Register: 1, Key: expr.MetaKeyLEN}, expr.CmpOpGt, uint32(f.MTU)))
	}
	dice := &expr.Numgen{Register: 1, Type: unix.NFT_NG_RANDOM, Modulus: chances}
	return append(rules, dropIf(dice, expr.CmpOpLt, uint32(math.Round(f.LossPercent/100*chances))))
}
