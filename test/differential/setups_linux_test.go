package differential_test

// setUp is one way in which routers are configured. In its scripts, a line
// with <A|B> stands for one with A, for IPv4, and one with B, for IPv6.
type setUp struct {
	name string
	// mode is the one that the daemon must choose. Empty means exact.
	mode string
	// names is the least that it must name, where the mode does not tell.
	names naming
	// changes keeps two set-ups that change the same thing out of one pair.
	changes part
	// spreadsBack is set where a hash picks the way back, which the exact mode cannot always repeat.
	spreadsBack bool
	// links runs before the addresses are given, and may set $IN, $OUT1, $OUT2 and $VRF.
	// script runs after that, and then nft is loaded.
	links, script, nft string
}

const (
	careful, passive = "careful", "passive"
	// tried ends the careful mode's name where a trial error may lift it.
	tried      = ", until tried"
	untilTried = careful + tried
)

type part uint

const (
	wayIn part = 1 << iota
	wayOut
	routesOut
	routesBack
	addresses
	translation
	everything = ^part(0)
)

const (
	// otherTable sends everything by $OUT2.
	otherTable = "ip route replace <0.0.0.0/0|::/0> table 9 via <10.4.0.2|fd00:4::2>\n"
	backByUp   = "ip route replace <10.44.0.0/16|fd00:44::/48> $VRF via <10.5.0.2|fd00:5::2>\n"
	// backByMark has the main table answer by the wrong uplink, and mark 0x100 by the right one.
	backByMark = backByUp + `ip route add <10.44.0.0/16|fd00:44::/48> table 8 via <10.1.0.1|fd00:1::1>
		ip <-4|-6> rule add fwmark 0x100/0x3f00 table 8
		`
	policy = "ip xfrm policy add "

	masquerade     = "table inet masq { chain c { type nat hook postrouting priority srcnat; oifname != $IN masquerade; }; }"
	portForwarding = `table inet fwding { chain c { type nat hook prerouting priority dstnat
		<ip|ip6> daddr <10.77.0.1|fd00:77::1> dnat <ip|ip6> to <10.6.0.2|fd00:6::2>
		<ip|ip6> daddr <10.6.0.2|fd00:6::2> udp dport 7 dnat <ip|ip6> to <10.4.0.2:8|[fd00:4::2]:8>
	}; }`
)

var setUps = []setUp{
	{name: "plain"},

	// Routers.
	{name: "hashing on addresses", script: "put <ipv4|ipv6>/fib_multipath_hash_policy 0"},
	{name: "hashing on chosen fields", script: "put <ipv4|ipv6>/fib_multipath_hash_fields 0x37; put <ipv4|ipv6>/fib_multipath_hash_policy 3"},
	{name: "nexthop objects alone", changes: routesOut, script: `put ipv4/nexthop_compat_mode 0
		ip nexthop add id <1|11> via <10.3.0.2|fd00:3::2> dev $OUT1; ip nexthop add id <2|12> via <10.4.0.2|fd00:4::2> dev $OUT2
		ip nexthop add id <3|13> group <1/2|11/12>; ip route del <10.2.0.0/24|fd00:2::/64> $VRF; ip route add <10.2.0.0/24|fd00:2::/64> $VRF nhid <3|13>`},
	{name: "a weighted resilient group", changes: routesOut, script: `
		ip nexthop add id <1|11> via <10.3.0.2|fd00:3::2> dev $OUT1; ip nexthop add id <2|12> via <10.4.0.2|fd00:4::2> dev $OUT2
		ip nexthop add id <3|13> group <1,3/2|11,3/12> type resilient buckets 16
		ip route del <10.2.0.0/24|fd00:2::/64> $VRF; ip route add <10.2.0.0/24|fd00:2::/64> $VRF nhid <3|13>`},
	{name: "two gateways on one interface", changes: routesOut,
		script: "ip route replace <10.2.0.0/24|fd00:2::/64> $VRF nexthop via <10.3.0.2|fd00:3::2> nexthop via <10.3.0.9|fd00:3::9>"},
	{name: "IPv4 by IPv6 next hops", changes: routesOut, script: "ip route replace 10.2.0.0/24 $VRF nexthop via inet6 fd00:3::2 nexthop via inet6 fd00:4::2"},
	{name: "no IPv4 address", changes: routesOut | routesBack | addresses | translation, script: `ip -4 addr flush scope global
		ip route add 10.2.0.0/24 $VRF nexthop via inet6 fd00:3::2 nexthop via inet6 fd00:4::2; ip route add 10.44.0.0/16 $VRF via inet6 fd00:1::1`},
	{name: "one arm", changes: routesOut, script: "ip route replace <10.6.0.0/24|fd00:6::/64> $VRF via <10.1.0.1|fd00:1::1>"},
	{name: "a route with a small MTU", script: "ip route replace 10.6.0.0/24 $VRF via 10.3.0.2 mtu lock 300"},
	{name: "a route by source", script: "ip route add fd00:2::2 from fd00:44::/48 $VRF via fd00:5::2; ip route add ::/0 $VRF via fd00:3::2"},
	{name: "forwarding off on the way in", names: theNode, script: "put ipv4/conf/$IN/forwarding 0"},
	{name: "a strict reverse path filter", changes: routesBack, script: "put ipv4/conf/all/rp_filter 1; ip route add 10.44.0.24/30 $VRF via 10.5.0.2"},

	// The error's source, and its way back.
	{name: "another way back", changes: routesBack, script: backByUp},
	// NAT routes an error a second time, by a hash that the exact mode does not repeat.
	{name: "equal-cost ways back", changes: routesBack | translation, spreadsBack: true,
		script: "ip route replace <10.44.0.0/16|fd00:44::/48> $VRF nexthop via <10.1.0.1|fd00:1::1> nexthop via <10.5.0.2|fd00:5::2>"},
	{name: "a preferred source", changes: routesBack | addresses, script: `ip addr add <10.255.0.1|fd00:ff::1 nodad> dev $UP
		ip route replace <10.44.0.0/16|fd00:44::/48> $VRF via <10.1.0.1|fd00:1::1> src <10.255.0.1|fd00:ff::1>`},
	{name: "errors from the inbound address", changes: addresses, script: `put ipv4/icmp_errors_use_inbound_ifaddr 1
		ip addr add 10.45.0.1/24 dev $IN; ip addr add 10.44.0.200/32 peer 10.44.0.30/31 dev $IN; ip neigh add 10.44.0.30 lladdr 02:00:00:00:01:01 dev $IN
		ip neigh add 10.44.0.31 lladdr 02:00:00:00:01:01 dev $IN`},
	{name: "an unnumbered way in", changes: routesBack | addresses, script: backByUp + `put ipv4/icmp_errors_use_inbound_ifaddr 1
		ip addr del <10.1.0.2/24|fd00:1::2/64> dev $IN; ip addr add <10.255.0.1|fd00:45::1/64> dev lo`},
	{name: "renumbered IPv6", changes: addresses,
		script: "ip addr add fd00:45::1/64 dev $IN preferred_lft 0; ip addr add 2001:db8::1/64 dev $IN; ip addr add fd00:1::3/64 dev $IN"},

	// Policy routing.
	{name: "a rule by source", changes: routesOut, script: otherTable + "ip <-4|-6> rule add from <10.44.0.0/16|fd00:44::/48> to <10.2.0.0/24|fd00:2::/64> table 9"},
	{name: "rules by port, protocol and class", changes: routesOut, script: otherTable + `
		ip <-4|-6> rule add iif $IN ipproto udp dport 7 table 9; ip <-4|-6> rule add iif $IN ipproto sctp table 9; ip <-4|-6> rule add tos 0x10 table 9`},
	{name: "a table for each uplink's address", changes: routesBack | addresses, script: otherTable + "ip <-4|-6> rule add from <10.1.0.2|fd00:1::2> table 9"},
	{name: "a rule by user", mode: passive, names: nothing, script: "ip <-4|-6> rule add uidrange 1000-65534 prohibit"},
	{name: "wg-quick", mode: careful, changes: routesOut, script: otherTable + `ip <-4|-6> rule add not fwmark 51820 table 9
		ip <-4|-6> rule add table main suppress_prefixlength 0`},
	{name: "Tailscale", changes: routesOut, script: `ip route add <10.6.0.0/24|fd00:6::/64> table 52 via <10.4.0.2|fd00:4::2>
		ip <-4|-6> rule add pref 5210 fwmark 0x80000/0xff0000 table main; ip <-4|-6> rule add pref 5250 fwmark 0x80000/0xff0000 unreachable
		ip <-4|-6> rule add pref 5270 table 52`},
	{name: "routing by mark", changes: routesOut, script: otherTable + "ip <-4|-6> rule add fwmark 7/0xff table 9",
		nft: "table inet steer { chain c { type filter hook prerouting priority mangle; udp dport 7 meta mark set 7; }; }"},
	{name: "reflected marks", changes: routesBack, script: backByMark + "put <ipv4|ipv6>/fwmark_reflect 1",
		nft: "table inet reflect { chain c { type filter hook prerouting priority mangle; iifname $IN meta mark set 0x100; }; }"},
	{name: "mwan3", mode: careful, changes: routesBack, script: backByMark, nft: `table inet wan {
		chain in { type filter hook prerouting priority mangle; iifname $IN ct mark set 0x100; }
		chain out { type route hook output priority mangle; ct mark 0x100 meta mark set ct mark accept; meta mark set 0x200; }
	}`},
	{name: "a transparent proxy", script: "ip route add local <0.0.0.0/0|::/0> dev lo table 7; ip <-4|-6> rule add fwmark 0x10/0x10 table 7",
		nft: "table inet proxy { chain c { type filter hook prerouting priority mangle; udp dport 7 meta mark set 0x10; }; }"},

	// Firewalls.
	{name: "default drop", mode: untilTried, names: someWays, nft: `table inet strict {
		chain f { type filter hook forward priority 0; policy drop; udp dport 7 reject with icmpx admin-prohibited; ct state new,established accept; }
		chain o { type filter hook output priority 0; policy drop; ct state established,related accept; }
	}`},
	{name: "zones by verdict map", mode: untilTried, nft: `table inet zones {
		chain lan { accept; }
		chain o { type filter hook output priority 0; policy drop; ct state vmap { related : accept, invalid : drop }; oifname vmap { $IN : jump lan }; }
	}`},
	{name: "new packets to some sources only", mode: untilTried, names: someWays, nft: `table inet some {
		chain o { type filter hook output priority 0; policy drop; ct state related accept; ip daddr 10.44.0.0/28 accept; ip6 daddr fd00:44::/123 accept; }
	}`},
	{name: "no related errors", mode: untilTried, names: nothing, nft: "table inet mute { chain o { type filter hook output priority 0; ct state related drop; }; }"},
	{name: "no Time Exceeded", names: someWays,
		nft: "table inet stealth { chain o { type filter hook postrouting priority 0; icmp type time-exceeded drop; icmpv6 type time-exceeded drop; }; }"},
	{name: "no process may send", mode: untilTried, names: someWays, nft: "table inet owners { chain o { type filter hook output priority 0; meta skuid 1-65534 drop; }; }"},
	{name: "a reject before routing", nft: "table inet acl { chain c { type filter hook prerouting priority raw; udp dport 7 reject with icmpx admin-prohibited; }; }"},
	{name: "a reject at ingress", nft: "table inet edge { chain c { type filter hook ingress device $IN priority 0; udp dport 7 reject with icmpx admin-prohibited; }; }"},
	{name: "a hop that hides", nft: "table inet ttl { chain c { type filter hook prerouting priority mangle; udp dport 7 ip ttl set 9; udp dport 7 ip6 hoplimit set 9; }; }"},
	{name: "classes for queueing", nft: `table inet queueing {
		chain o { type filter hook output priority mangle; meta priority set 0x10020; ip ttl set 99; ip6 hoplimit set 99; }
	}`},
	{name: "classes behind a stateful firewall", mode: untilTried,
		nft: "table inet classes { chain o { type filter hook output priority 0; meta skuid 1-65534 meta priority set 0x10020; ct state invalid drop; }; }"},
	{name: "a class by connection", mode: careful, nft: `table inet dscp {
		chain o { type filter hook postrouting priority mangle; ct state related ip dscp set cs1; ct state related ip6 dscp set cs1; }
	}`},
	{name: "a class for every error", nft: "table inet cs { chain o { type filter hook output priority mangle; ip dscp set cs2; ip6 dscp set cs2; }; }"},

	// NAT.
	{name: "masquerading", changes: translation, nft: masquerade},
	{name: "port forwarding", changes: translation, nft: portForwarding},
	{name: "masquerading, and a table for each uplink's address", mode: careful, changes: translation | routesBack | addresses,
		script: otherTable + "ip <-4|-6> rule add from <10.1.0.2|fd00:1::2> table 9", nft: masquerade},
	{name: "port forwarding, and a table for each uplink's address", changes: translation | routesBack | addresses,
		script: otherTable + "ip <-4|-6> rule add from <10.1.0.2|fd00:1::2> table 9", nft: portForwarding},
	{name: "stateless NAT", changes: translation, nft: `table inet npt { chain c { type filter hook prerouting priority raw
		<ip|ip6> daddr <10.77.0.1|fd00:77::1> <ip|ip6> daddr set <10.6.0.2|fd00:6::2>
	}; }`},
	{name: "legacy NAT", changes: translation, script: `<iptables|ip6tables>-legacy -w -t nat -A PREROUTING -d <10.77.0.1|fd00:77::1> -j DNAT --to <10.6.0.2|fd00:6::2>
		<iptables|ip6tables>-legacy -w -t nat -A POSTROUTING -o $OUT1 -j MASQUERADE`},
	{name: "a legacy firewall", mode: untilTried, names: someWays, script: `<iptables|ip6tables>-legacy -w -A OUTPUT -m conntrack ! --ctstate RELATED,ESTABLISHED -j DROP
		<iptables|ip6tables>-legacy -w -A FORWARD -p udp --dport 7 -j REJECT`},
	{name: "legacy connection marks", mode: careful, changes: routesBack, script: backByMark + `
		<iptables|ip6tables>-legacy -w -t mangle -A PREROUTING -i $IN -j CONNMARK --set-mark 0x100
		<iptables|ip6tables>-legacy -w -t mangle -A OUTPUT -j CONNMARK --restore-mark`},

	// Hosts of containers.
	{name: "kube-proxy", mode: untilTried, changes: translation, script: `
		<iptables|ip6tables>-nft -t nat -A PREROUTING -d <10.77.0.1|fd00:77::1> -j MARK --or-mark 0x4000
		<iptables|ip6tables>-nft -t nat -A PREROUTING -d <10.77.0.1|fd00:77::1> -j DNAT --to <10.6.0.2|fd00:6::2>
		<iptables|ip6tables>-nft -t nat -A POSTROUTING -m mark --mark 0x4000/0x4000 -j MASQUERADE
		<iptables|ip6tables>-nft -A FORWARD -m conntrack --ctstate INVALID -j DROP
		<iptables|ip6tables>-nft -A OUTPUT -m conntrack --ctstate NEW -d <10.96.0.1|fd00:96::1> -j REJECT`},
	{name: "Calico's marks", names: someWays, nft: `table inet calico {
		chain before { type filter hook prerouting priority raw; meta mark set meta mark or 0x110000; udp dport 7 meta mark set meta mark or 0xffff0000; }
		chain after { type filter hook postrouting priority 0; meta iif != 0 meta mark and 0x110000 != 0x110000 drop; }
	}`},
	{name: "Docker's bridge", changes: wayIn,
		links: "ip link add docker0 type bridge nf_call_iptables 1 nf_call_ip6tables 1 mcast_snooping 0; ip link set swp1 master docker0; IN=docker0"},
	{name: "a bridge on the way out", changes: wayOut, links: `ip link add lan type bridge mcast_snooping 0; OUT1=lan
		ip link set swp2 master lan; ip link set swp5 master lan
		bridge fdb add 02:00:00:00:03:<02|09> dev <swp2|swp5> master static`},
	{name: "a virtual router's MAC", changes: wayIn, links: "ip link add vrrp link swp1 type macvlan mode bridge; IN=vrrp"},
	{name: "a VXLAN overlay", changes: wayOut | addresses, links: `OUT2=vx0
		ip link set swp6 address 02:00:00:00:06:01; ip addr add 192.0.2.1/24 dev swp6; ip neigh add 192.0.2.2 lladdr 02:00:00:00:06:02 dev swp6
		ip link add vx0 type vxlan id 7 dstport 4789 srcport 5000 5001 local 192.0.2.1 remote 192.0.2.2 noudpcsum`},

	// VPN gateways.
	{name: "IPsec that is down", mode: careful,
		script: policy + "dst <10.2.0.0/24|fd00:2::/64> dir out tmpl src <10.5.0.1|fd00:5::1> dst <10.5.0.2|fd00:5::2> proto esp mode tunnel reqid 9"},
	{name: "IPsec that blocks a port", mode: careful, script: policy + "dst <10.6.0.0/24|fd00:6::/64> proto udp dport 7 dir out action block"},
	{name: "IPsec that blocks by default", mode: careful, names: nothing, script: "ip xfrm policy setdefault out block"},
}

// tunnel has ESP with the null cipher, so that a capture can be read, between $UP and its neighbour.
const tunnel = "ip xfrm state add src <10.5.0.1|fd00:5::1> dst <10.5.0.2|fd00:5::2> proto esp spi 7 reqid 1 mode tunnel enc cipher_null '' auth digest_null ''"

const (
	template = " dir out tmpl src <10.5.0.1|fd00:5::1> dst <10.5.0.2|fd00:5::2> proto esp mode tunnel reqid 1"
	inVRF    = "ip link add vrf7 up type vrf table 77; for l in $IN $OUT1 $OUT2 $UP; do ip link set $l master vrf7; done; VRF='vrf vrf7'"
)

// stockSetUps need what only Debian's kernel has.
var stockSetUps = []setUp{
	{name: "live IPsec", mode: careful, changes: addresses | routesOut, script: tunnel + "\n" + policy + "dst <10.2.0.0/24|fd00:2::/64>" + template},
	{name: "IPsec by mark", mode: careful, changes: addresses | routesOut, names: someWays, script: tunnel + "\n" + policy + "dst <10.6.0.0/24|fd00:6::/64> mark 7" + template,
		nft: "table inet vpn { chain c { type filter hook prerouting priority mangle; udp dport 7 meta mark set 7; }; }"},
	{name: "IPsec on the way back", mode: careful, changes: addresses | routesBack, script: tunnel + "\n" + policy + "dst <10.44.0.0/16|fd00:44::/48>" + template},
	{name: "an xfrm interface", changes: addresses | routesOut, script: tunnel + " if_id 7\n" + policy + "dst <0.0.0.0/0|::/0> if_id 7" + template + `
		ip link add vpn0 up type xfrm if_id 7 dev $UP
		ip route replace <10.6.0.0/24|fd00:6::/64> $VRF dev vpn0`},
	{name: "a VRF", changes: everything, links: inVRF},
	{name: "a VRF with marks", mode: careful, changes: everything, links: inVRF,
		nft: "table inet tenant { chain c { type filter hook prerouting priority mangle; iifname vrf7 meta mark set 7; }; }"},
	{name: "a VRF that leaks", changes: everything, links: inVRF + "; ip link set $UP nomaster\nip route add table 77 <10.5.0.0/24|fd00:5::/64> dev $UP",
		script: "ip route replace <10.44.0.0/16|fd00:44::/48> $VRF via <10.5.0.2|fd00:5::2> dev $UP"},
	{name: "a VLAN on a bond", changes: wayOut, links: `ip link add bond0 type bond mode balance-xor xmit_hash_policy layer3+4
		ip link set <swp2|swp5> down; ip link set <swp2|swp5> master bond0
		ip link set bond0 up; ip link add bond0.7 link bond0 type vlan id 7; OUT1=bond0.7`},
}
