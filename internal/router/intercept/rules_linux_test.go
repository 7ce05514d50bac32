package intercept

import (
	"cmp"
	"flag"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	gocmp "github.com/google/go-cmp/cmp"
	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/setup"
)

var update = flag.Bool("update", false, "write the golden files afresh")

const basic = "[[rule]]\nfrom = ['10.0.0.0/8', 'fd00::/8']\nreveal = ['node', 'incoming', 'outgoing', 'next-hop']\n"

// only4 keeps a golden file short where the two families differ in nothing new.
const only4 = "[[rule]]\nfrom = ['10.0.0.0/8']\nreveal = ['node', 'incoming-sub', 'outgoing-sub']\n"

func port(index uint32, name string) *netstate.Link {
	return &netstate.Link{Index: index, Name: name, MTU: 1500, Forwards4: true, Forwards6: true}
}

func build(t *testing.T, config string, change func(*setup.Host)) *Rules {
	t.Helper()
	file := filepath.Join(t.TempDir(), "whichhop.toml")
	if err := os.WriteFile(file, []byte(config), 0o600); err != nil {
		t.Fatal(err)
	}
	p, err := policy.Load(file)
	if err != nil {
		t.Fatal(err)
	}
	host := setup.Host{
		State: netstate.NewState(port(2, "swp1"), port(3, "swp2")), User: 998,
		Features: setup.Features{Rewrites: true, Queues: true, NativeQueue: true, Sockets: true, Notrack: true},
	}
	if change != nil {
		change(&host)
	}
	return Build(p, setup.Choose(p, host))
}

func withBundles(h *setup.Host) {
	lan, bond, links := port(4, "lan"), port(5, "bond0"), h.State.Links
	lan.Bridged, lan.MAC, lan.Members = true, []byte{2, 0, 0, 0, 0, 4}, []uint32{2, 3}
	bond.Bundle, bond.Members = netstate.InBridge, []uint32{3}
	links[2].Bundle, links[3].Bundle, links[4], links[5] = netstate.InBridge, netstate.InBond, lan, bond
}

func withStrictNAT(h *setup.Host) {
	h.Firewall = setup.Firewall{NAT: true, Output: setup.Discerns | setup.Drops, RejectsAtIngress: []string{"swp1"}}
}

var goldens = map[string]struct {
	config string
	change func(*setup.Host)
}{
	"nothing":    {"", nil},
	"exact":      {"[[rule]]\nfrom = ['10.9.0.0/16']\n" + basic + "interfaces = ['swp1']\n", nil},
	"ipsec":      {only4, func(h *setup.Host) { h.IPsec = setup.AnyIPsec }},
	"strict-nat": {only4, withStrictNAT},
	"bundles":    {only4 + "[intercept]\nforwarding = 'hardware'\n", withBundles},
	"passive":    {basic + "[probe]\nenabled = true\n", func(h *setup.Host) { h.State.Rules.Users = [][2]uint32{{100, 999}} }},
	"tunnel": {"[[rule]]\nfrom = ['10.0.0.0/8']\nreveal = ['underlay']\n[underlay]\npropagate_ttl = true\n[intercept]\nmark_mask = 0x300\nforwarding = 'hardware'\n", func(h *setup.Host) {
		h.State.Links[3].AboveTunnel, h.State.Links[3].Tunnel = true, &netstate.Tunnel{Marking: netstate.Marking{Encapsulation: netstate.VXLAN, Port: 4789}}
	}},
}

func TestGoldenRules(t *testing.T) {
	for name, c := range goldens {
		rules, file := build(t, c.config, c.change), filepath.Join("testdata", name+".nft")
		if *update {
			if err := os.WriteFile(file, []byte(rules.String()), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		want, err := os.ReadFile(file)
		if diff := gocmp.Diff(string(want), rules.String()); err != nil || diff != "" {
			t.Errorf("%s (run with -update if the change is meant): %v\n%s", file, err, diff)
		}
		for _, c := range slices.Concat(rules.main.chains, rules.bridge.chains, rules.netdev.chains) {
			const longestComment = 128 // that nft will load again
			for _, r := range c.rules {
				if r.comment == "" || len(r.comment) > longestComment {
					t.Errorf("%s: the comment of %q is %q", name, r.text, r.comment)
				}
			}
		}
	}
}

// changesOf returns the kinds of message that turn one table into another, and the chains that they remove.
func changesOf(t *testing.T, from, to *table) (kinds []int, removed string) {
	t.Helper()
	conn := &nftables.Conn{TestDial: func(request []netlink.Message) ([]netlink.Message, error) {
		for _, m := range request {
			if kind := int(m.Header.Type) - unix.NFNL_SUBSYS_NFTABLES<<8; kind == unix.NFT_MSG_DELCHAIN {
				removed += string(m.Data)
			} else if kind >= 0 {
				kinds = append(kinds, kind)
			}
		}
		return request, nil
	}}
	changes := batch{conn: conn, id: &nftables.Table{Name: setup.TableName, Family: to.family}, from: from, to: to}
	if err := cmp.Or(changes.queue(), conn.Flush()); err != nil {
		t.Fatal(err)
	}
	return slices.Compact(kinds), removed
}

func TestChangesAreAsSmallAsCanBe(t *testing.T) {
	before := build(t, basic, nil).main
	if kinds, _ := changesOf(t, before, build(t, basic, nil).main); kinds != nil {
		t.Errorf("no change made messages %v", kinds)
	}
	after := build(t, basic, func(h *setup.Host) { h.State.Links[9] = port(9, "pod") }).main
	if kinds, _ := changesOf(t, before, after); !slices.Equal(kinds, []int{unix.NFT_MSG_NEWSETELEM}) {
		t.Errorf("a new link made messages %v", kinds)
	}
}

func TestNoChangeRemovesOrMovesABaseChain(t *testing.T) {
	hooks := map[string]hook{}
	for _, from := range goldens {
		before := build(t, from.config, from.change).main
		for _, to := range goldens {
			_, removed := changesOf(t, before, build(t, to.config, to.change).main)
			for _, c := range before.chains {
				if c.hook != nil && strings.Contains(removed, "\x00"+c.name+"\x00") {
					t.Errorf("%s is removed", c.name)
				}
			}
		}
		for _, c := range before.chains {
			now := *cmp.Or(c.hook, &hook{})
			if known, ok := hooks[c.name]; ok && known != now {
				t.Errorf("%s is both %+v and %+v", c.name, known, now)
			}
			hooks[c.name] = now
		}
	}
}
