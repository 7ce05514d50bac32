package socket

import (
	"context"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/whichhop/whichhop/icmpext"
)

// Firewall gathers, from the sockets of one run, whether this host's firewall may have
// kept every router's reply out. Only that of Windows does so from the start.
type Firewall struct {
	mu sync.Mutex
	// By family: a socket saw what a firewall would cause, or what rules one out.
	suspected, cleared map[icmpext.Family]bool
}

type firewallKey struct{}

// WatchFirewall returns a context under which sockets report to a Firewall as they close.
func WatchFirewall(ctx context.Context) (context.Context, *Firewall) {
	w := &Firewall{suspected: map[icmpext.Family]bool{}, cleared: map[icmpext.Family]bool{}}
	return context.WithValue(ctx, firewallKey{}, w), w
}

// Advice has a line for each family in which no router answered.
func (w *Firewall) Advice() (lines []string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, f := range []icmpext.Family{icmpext.IPv4, icmpext.IPv6} {
		if w.suspected[f] && !w.cleared[f] {
			lines = append(lines, "no router answered, which is how it looks when Windows Firewall drops ICMP. To let it in, run: "+firewallRule(f))
		}
	}
	return lines
}

// firewallRule lets in the errors and PROBE's reply, and no request. It reads the
// same in cmd and in PowerShell.
func firewallRule(f icmpext.Family) string {
	errorTypes := "3,11,12"
	if f == icmpext.IPv6 {
		errorTypes = "1,2,3,4"
	}
	return fmt.Sprintf(`powershell -Command "New-NetFirewallRule -DisplayName whichhop -Direction Inbound -Action Allow -Protocol ICMPv%d -IcmpType %s,%d"`,
		f, errorTypes, f.ProbeReplyType())
}

// traffic counts the packets of one family.
type traffic struct {
	sent, received int
	// nearest is the lowest TTL, and sentNearest how many probes had it.
	nearest, sentNearest int
	routerAnswered       bool
}

// looksBlocked holds if so many probes had no reply that those to the nearest hop may
// all be among them. The firewall may let the target's own answers in.
func (t *traffic) looksBlocked() bool { return t.sent > 0 && t.sent-t.received >= t.sentNearest }

// firewalled is a socket that reports to a Firewall.
type firewalled struct {
	Socket
	firewall *Firewall
	traffic  map[icmpext.Family]*traffic
}

// watchedByFirewall wraps a socket if the context has a Firewall.
func watchedByFirewall(ctx context.Context, s Socket) Socket {
	w, ok := ctx.Value(firewallKey{}).(*Firewall)
	if !ok {
		return s
	}
	return &firewalled{s, w, map[icmpext.Family]*traffic{icmpext.IPv4: {}, icmpext.IPv6: {}}}
}

func (s *firewalled) trafficWith(peer netip.AddrPort) *traffic {
	return s.traffic[icmpext.FamilyOf(peer.Addr())]
}

func (s *firewalled) Send(packets []Outgoing) int {
	n := s.Socket.Send(packets)
	for _, p := range packets[:n] {
		if p.Err != nil {
			continue
		}
		t := s.trafficWith(p.To)
		if t.sent == 0 || p.TTL < t.nearest {
			t.nearest, t.sentNearest = p.TTL, 0
		}
		if p.TTL == t.nearest {
			t.sentNearest++
		}
		t.sent++
	}
	return n
}

func (s *firewalled) Receive(deadline time.Time, deliver func(*Incoming)) (time.Time, error) {
	return s.Socket.Receive(deadline, func(in *Incoming) {
		f, t := icmpext.FamilyOf(in.From.Addr()), s.trafficWith(in.From)
		if in.Kind == Answer {
			t.received++
		} else if f.Reason(in.Data[0], in.Data[1]) != icmpext.NotAnError {
			t.received++
			t.routerAnswered = t.routerAnswered || in.Data[0] == f.TimeExceeded()
		}
		deliver(in)
	})
}

func (s *firewalled) Close() {
	s.Socket.Close()
	w := s.firewall
	w.mu.Lock()
	defer w.mu.Unlock()
	for f, t := range s.traffic {
		w.suspected[f], w.cleared[f] = w.suspected[f] || t.looksBlocked(), w.cleared[f] || t.routerAnswered
	}
}
