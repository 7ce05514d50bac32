package serve_test

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/router/nlattr"
	"github.com/whichhop/whichhop/internal/testenv"
	"github.com/whichhop/whichhop/trace"
)

const withLists = everyone + "reveal = ['node', 'incoming', 'outgoing', 'next-hop', 'multipath']\n" + unlimited

func TestOffloadedRouteListsMembersAndNamesNoChoice(t *testing.T) {
	l := diamond(t)
	l.Sh("b", "echo 0 >/proc/sys/net/ipv4/fib_multipath_hash_policy") // under which a look-up would choose
	check := func(setting, target string, named bool) {
		t.Helper()
		l.Serve("b", withLists+"[intercept]\nforwarding = '"+setting+"'\n")
		if x := first(t, l, target); x.Multipath.Total != 2 || x.Incoming.IsZero() || x.Outgoing.IsZero() == named || x.NextHop.IsZero() == named {
			t.Errorf("with %s, toward %s: %s", setting, target, text(t, x))
		}
	}
	check("hardware", targets[0], false)
	check("hardware", targets[1], false)
	l.Do("b", func() error { // as a switch's driver flags it
		route := &netlink.Route{Dst: netlink.NewIPNet(net.ParseIP(targets[0])), Protocol: unix.RTPROT_BGP}
		for _, gateway := range []string{"10.3.0.2", "10.4.0.2"} {
			route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: net.ParseIP(gateway), Flags: unix.RTNH_F_OFFLOAD})
		}
		return netlink.RouteAdd(route)
	})
	check("auto", targets[0], false)
	check("auto", targets[1], true)
	check("kernel", targets[0], true)
}

// widen gives b a route to each target with 256 paths, on 64 links that lead nowhere.
func widen(l *labtest.Lab, objects bool) {
	const links, width = 64, 256
	gateway := func(family, i int) string {
		return fmt.Sprintf([]string{"10.60.%d.%d", "fd00:60:%d::%d"}[family], i%links, 2+i/links)
	}
	script := "ip route del 10.2.0.0/24; ip route del fd00:2::/64; ip -batch - <<END\n"
	for i := range links {
		script += fmt.Sprintf("link add w%d up type veth peer name p%[1]d\nlink set p%[1]d up\naddr add 10.60.%[1]d.1/24 dev w%[1]d\naddr add fd00:60:%[1]d::1/64 dev w%[1]d nodad\n", i)
	}
	for i := 0; objects && i < 2*width; i++ {
		script += fmt.Sprintf("nexthop add id %d via %s dev w%d\n", 1+i, gateway(i/width, i%width), i%links)
	}
	l.Sh("b", script+"END")
	l.Do("b", func() error { // ip has no room for so long a request
		fd, err := nlattr.Open(unix.NETLINK_ROUTE)
		defer unix.Close(fd)
		for family, target := range targets {
			route, group := &netlink.Route{Dst: netlink.NewIPNet(net.ParseIP(target))}, []byte(nil)
			for i := range width {
				route.MultiPath = append(route.MultiPath, &netlink.NexthopInfo{Gw: net.ParseIP(gateway(family, i))})
				group = append(append(group, nlattr.AppendUint32(nil, 0, uint32(1+family*width+i))[4:]...), 0, 0, 0, 0)
			}
			if !objects {
				err = errors.Join(err, netlink.RouteAdd(route))
				continue
			}
			request := append(nlattr.Begin(nil, unix.RTM_NEWNEXTHOP, unix.NLM_F_REQUEST|unix.NLM_F_ACK|unix.NLM_F_CREATE), make([]byte, unix.SizeofNhmsg)...)
			request = nlattr.Append(nlattr.AppendUint32(request, unix.NHA_ID, uint32(1000+family)), unix.NHA_GROUP, group...)
			_, _, refusal := nlattr.Ask(fd, nlattr.End(request), make([]byte, 1<<16))
			err = errors.Join(err, refusal)
		}
		return err
	})
	if objects {
		l.Sh("b", "ip route add "+targets[0]+" nhid 1000; ip route add "+targets[1]+" nhid 1001")
	}
}

func TestGroupsOf256(t *testing.T) {
	for _, form := range []string{"paths in the route", "objects", "objects alone"} {
		t.Run(form, func(t *testing.T) {
			l := diamond(t)
			if form == "objects alone" {
				l.Sh("b", "echo 0 >/proc/sys/net/ipv4/nexthop_compat_mode")
			}
			widen(l, form != "paths in the route")
			l.Serve("b", withLists)
			check := func(links uint16) {
				t.Helper()
				for _, target := range targets {
					for port := range uint16(5) {
						x := hop(t, l, target, 1, trace.Options{SourcePort: 20000 + 10*links + port}).Extensions
						if subnet, _ := x.Outgoing.Address.Prefix(x.Outgoing.Address.BitLen() - 8); !subnet.Contains(x.NextHop.Address) || x.Multipath.Total != links {
							t.Errorf("toward %s by %d links: %s", target, links, text(t, x))
						}
					}
				}
			}
			check(64)
			if form != "paths in the route" {
				l.Sh("b", "ip link set w5 down") // the kernel takes its objects out of the groups, with no notice
				check(63)
			}
		})
	}
}

func TestHostNameIsFollowed(t *testing.T) {
	l := diamond(t)
	first(t, l, targets[0])
	l.Do("b", func() error { return unix.Sethostname([]byte("renamed")) })
	if name := first(t, l, targets[0]).Node.Name.String(); name != "renamed" {
		t.Errorf("the node is called %q", name)
	}
}

func TestAddressesAreFollowed(t *testing.T) {
	l := diamond(t)
	for _, c := range []struct{ change, want string }{
		{"add 10.255.0.2", "10.255.0.2"}, {"add 10.255.0.3", "10.255.0.2"}, {"del 10.255.0.2/32", "10.255.0.3"}, {"del 10.255.0.3/32", netip.Addr{}.String()},
	} {
		l.Run("b", "sh", "-c", "ip addr "+c.change+" dev lo") // which does not wait for the daemon
		if got := first(t, l, targets[0]).Node.Address.String(); got != c.want {
			t.Errorf("after %s, the node has the address %s", c.change, got)
		}
	}
}

func TestModeIsToldAndFollowed(t *testing.T) {
	l := diamond(t)
	d := l.Node("b").Daemon()
	l.Run("b", "sh", "-c", "ip xfrm policy add dst 10.99.0.0/24 dir out action block")
	signal(t, d, syscall.Signal(0), `msg="the mode has changed" mode=careful why="an IPsec policy`)
	for _, want := range []string{"a daemon is running, in careful mode", "the mode is careful", "mend: bind the policies"} {
		if out := l.Run("b", labtest.Program, "doctor").Stdout; !strings.Contains(out, want) {
			t.Errorf("no %q in:\n%s", want, out)
		}
	}
	l.Run("b", "sh", "-c", "ip xfrm policy flush; nft 'table inet f { chain c { type filter hook output priority 0; ct state new drop; }; }'")
	signal(t, d, syscall.Signal(0), `mode=careful why="an output chain`)
}

func TestDoctorJudgesWithTheDaemonsPrivileges(t *testing.T) {
	l := diamond(t)
	testenv.NeedProgram(t, "iptables-legacy")
	l.Sh("b", "iptables-legacy -w -t nat -S") // which loads the module, if it is one
	file := writeFile(t, t.TempDir(), "whichhop.toml", open)
	l.Sh("b", "ip rule add from 10.1.0.2 table 9")
	l.ServeAsTheUnit("b", open)
	asRoot, asDaemon := l.Run("b", labtest.Program, "doctor", "--config", file, "--user", "root"), l.Run("b", labtest.Program, "doctor", "--config", file)
	for _, only := range []string{"_tables_names cannot be read", "permission denied"} {
		if strings.Contains(asRoot.Stdout, only) || !strings.Contains(asDaemon.Stdout, only) {
			t.Errorf("only the daemon's user should meet %q:\n%s\n%s", only, asRoot.Stdout, asDaemon.Stdout)
		}
	}
}

// nft judges the text, and the chains that it makes must be the daemon's.
func TestPrintedRulesAreTheInstalledOnes(t *testing.T) {
	l := diamond(t)
	const config = everyone + "reveal = ['node', 'incoming-sub', 'outgoing-sub', 'underlay']\n[underlay]\npropagate_ttl = true\n"
	l.Sh("b", `ip link add lan type bridge; ip link add vx0 master lan type vxlan id 7 dstport 4789
		nft 'table inet n { chain c { type nat hook prerouting priority 0; }; }'`)
	l.Serve("b", config)
	outline := func() (lines []string) {
		for line := range strings.Lines(l.Sh("b", "nft list table inet whichhop; nft list table bridge whichhop")) {
			if words := strings.Fields(line); len(words) > 0 && slices.Contains([]string{"chain", "set", "type"}, words[0]) {
				lines = append(lines, line)
			} else if len(words) > 0 && slices.ContainsFunc(words, func(w string) bool { return w == "goto" || w == "drop" || w == "return" }) {
				lines = append(lines, "rule")
			}
		}
		slices.Sort(lines)
		return lines
	}
	installed, folder := outline(), t.TempDir()
	printed := l.Run("b", labtest.Program, "serve", "--print-rules", "--config", writeFile(t, folder, "whichhop.toml", config)).Stdout
	l.Node("b").StopDaemon()
	l.Sh("b", "nft -f "+writeFile(t, folder, "rules.nft", printed))
	if loaded := outline(); !slices.Equal(loaded, installed) || !strings.HasPrefix(printed, "# Mode: exact") {
		t.Errorf("installed %q\nprinted %q", installed, loaded)
	}
}
