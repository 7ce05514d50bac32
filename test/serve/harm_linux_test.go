package serve_test

import (
	"encoding/binary"
	"fmt"
	"net"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/router/nlattr"
	"github.com/whichhop/whichhop/internal/router/setup"
	"github.com/whichhop/whichhop/internal/testenv"
)

func rulesVersion(l *labtest.Lab) (version string) {
	l.Do("b", func() error { version = setup.FirewallVersion(); return nil })
	return version
}

// A transaction makes every other program start its dump of the rule set again.
func TestIdleDaemonMakesNoTransaction(t *testing.T) {
	l := diamond(t)
	l.Sh("b", "ip link set lo down") // the heartbeat must not need it
	before := rulesVersion(l)
	leaked := l.Capture("a", "eth0", func() {
		time.Sleep(3 * time.Second) // longer than one heartbeat lasts
		l.Sh("b", "ip addr add 10.255.0.2 dev swp1; ip route add 10.99.0.0/16 via 10.3.0.2")
		expectExtended(t, l, true, "after idling")
	})
	if after := rulesVersion(l); after != before {
		t.Errorf("the rule set went from version %s to %s", before, after)
	}
	for _, frame := range leaked {
		if binary.BigEndian.Uint16(frame[12:]) == unix.ETH_P_IP && frame[14+9] == 253 {
			t.Error("a heartbeat left the router")
		}
	}
}

// holdPackets plays an inline filter on b, which is given UDP for port 9 and never decides.
func holdPackets(t *testing.T, l *labtest.Lab) (held func() string) {
	t.Helper()
	testenv.NeedProgram(t, "iptables-nft")
	const queue, configure, command, bind, parameters, copyMeta = 7, unix.NFNL_SUBSYS_QUEUE<<8 | 2, 1, 1, 2, 1
	var fd int
	l.Do("b", func() (err error) {
		if fd, err = nlattr.Open(unix.NETLINK_NETFILTER); err == nil {
			request := append(nlattr.Begin(nil, configure, unix.NLM_F_REQUEST|unix.NLM_F_ACK), 0, 0, 0, queue)
			request = nlattr.Append(nlattr.Append(request, command, bind, 0, 0, 0), parameters, 0, 0, 0, 0, copyMeta)
			_, _, err = nlattr.Ask(fd, nlattr.End(request), make([]byte, 4096))
		}
		return err
	})
	t.Cleanup(func() { _ = unix.Close(fd) })
	l.Sh("b", "iptables-nft -A FORWARD -p udp --dport 9 -j NFQUEUE --queue-num 7")
	first(t, l, targets[0])
	l.Sh("a", "bash -c 'for i in 1 2 3; do echo >/dev/udp/10.2.0.2/9; done'")
	const count = "awk '$1 == 7 { printf $3 }' /proc/net/netfilter/nfnetlink_queue"
	l.Sh("b", "until test $("+count+") = 3; do sleep 0.01; done")
	return func() string { return l.Sh("b", count) }
}

// The kernel empties every queue when any hook is removed.
func TestOthersQueuesOutliveEveryChange(t *testing.T) {
	l := diamond(t)
	const members = everyone + "reveal = ['node', 'incoming-sub', 'outgoing-sub', 'underlay']\n"
	d := l.Serve("b", members+"[probe]\nenabled = true\n")
	held := holdPackets(t, l)
	for _, change := range []string{
		"ip link add pod up type veth peer name peer",
		"ip link add lan up type bridge; ip link set pod master lan",
		"ip link del pod",
		"ip rule add fwmark 7 table 7",
		"ip rule del fwmark 7 table 7",
		"ip xfrm policy add dst 10.99.0.0/24 dir out action block",
		"nft 'table inet f { chain c { type filter hook output priority 0; meta skuid 7 drop; }; }'",
		"nft flush chain inet f c",
	} {
		if l.Sh("b", change); held() != "3" {
			t.Fatalf("after %q, %s of 3 packets wait", change, held())
		}
	}
	if err := d.Configure(""); err != nil {
		t.Fatal(err)
	}
	if signal(t, d, syscall.SIGHUP, "reloaded"); held() != "3" {
		t.Errorf("after a reload, %s of 3 packets wait", held())
	}
}

func TestDeadNeighboursSilenceNoOneElse(t *testing.T) {
	l := diamond(t)
	l.Sh("b", "echo 60000 >/proc/sys/net/ipv4/neigh/swp1/retrans_time_ms")
	for dead := range uint32(10) { // each fills a socket
		flood(l, 400, func(_ uint32, packet []byte) { binary.BigEndian.PutUint32(packet[12:], 10<<24|1<<16|100+dead) })
		expectExtended(t, l, true, fmt.Sprint(dead+1, " dead neighbours"))
	}
	if log := l.Node("b").Daemon().Log(); strings.Contains(log, "cannot reply") {
		t.Error(log)
	}
}

func TestOthersMarksNeverBecomeATTL(t *testing.T) {
	for name, rule := range map[string]string{
		"on the outer packet": "table inet m { chain c { type filter hook prerouting priority mangle; udp dport 4789 meta mark set 0x100000; }; }",
		"on the inner packet": "table netdev m { chain c { type filter hook ingress device vx0 priority 0; meta mark set 0x100000; }; }",
		"on another link":     "table netdev m { chain c { type filter hook ingress device swp2 priority 0; meta mark set 0x100000; }; }",
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			l := labtest.Start(t, labtest.Load(t, "overlay"))
			l.Sh("tail", "nft '"+rule+"'")
			for _, target := range targets {
				var listener net.Listener
				l.Do("f", func() (err error) { listener, err = net.Listen("tcp", net.JoinHostPort(target, "0")); return err })
				l.Do("a", func() error {
					conn, err := net.DialTimeout("tcp", listener.Addr().String(), 20*time.Second)
					if err == nil {
						err = conn.Close()
					}
					return err
				})
				_ = listener.Close()
			}
		})
	}
}
