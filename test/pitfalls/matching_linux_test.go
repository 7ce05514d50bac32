package pitfalls_test

import (
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

func TestTwoTracesAtOnceKeepTheirOwnReplies(t *testing.T) {
	t.Parallel()
	for _, w := range everyWay {
		// Each trace is marked by its DSCP, and gets routers of its own. No reply
		// comes until both have begun, and then both get theirs at once.
		var held []packet
		begun := map[byte]bool{}
		b := scripted(t, routers(func(p packet) []packet {
			mark := byte(be.Uint16(p) >> p.pick(2, 6) & 63)
			from := p.router()
			from[len(from)-1] = mark
			begun[mark], held = true, append(held, p.expired(from, 0, p))
			if len(begun) < 2 {
				return nil
			}
			defer func() { held = nil }()
			return held
		}))
		var both sync.WaitGroup
		for tos, want := range map[string]string{"16": "4x3 4x3 2x3", "20": "5x3 5x3 2x3"} {
			both.Go(func() {
				if got := path(b.trace(w, "-N1", "-t", tos)); got != want {
					t.Errorf("%v: path %q, want %q", w, got, want)
				}
			})
		}
		both.Wait()
	}
}

func TestQuoteOfAnotherProgramOrProtocolIsIgnored(t *testing.T) {
	t.Parallel()
	b := scripted(t, routers(func(p packet) (replies []packet) {
		protocol, program, sameSocket := p.clone(), p.clone(), p.clone()
		*protocol.protocol() = 132 // SCTP
		for i := range program.transport() {
			if *p.protocol() == udp || *p.protocol() == tcp || i >= 4 {
				program.transport()[i] ^= 0x55
			}
		}
		mark := 8
		if *p.protocol() == tcp {
			mark = 4
		}
		sameSocket.transport()[mark+1] ^= 0x55 // as from an earlier user of the port
		sameSocket.transport()[mark] |= 1
		for _, quote := range []packet{protocol, program, program[:p.headerLen()+8], sameSocket} {
			replies = append(replies, p.expired(p.stranger(), 0, quote))
		}
		return append(replies, sound(p)...)
	}))
	for _, w := range everyWay {
		b.wantSound(w)
	}
}

func TestNATStillMatchesAndIsReported(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		rewrite func(packet)
		says    string
	}{
		"address":     {func(p packet) { copy(p.source(), p.stranger()) }, "quoted with source "},
		"destination": {func(p packet) { copy(p.destination(), p.stranger()) }, "quoted with destination "},
		"port": {func(p packet) {
			be.PutUint16(p.transport()[map[byte]int{1: 4, 58: 4}[*p.protocol()]:], 1234)
		}, ":1234"},
		"checksum": {func(p packet) {
			p.transport()[map[byte]int{1: 2, 58: 2, udp: 6, tcp: 16}[*p.protocol()]] ^= 0x10
		}, "quoted with another checksum"},
	} {
		t.Run(name, func(t *testing.T) {
			b := scripted(t, quoting(func(p packet) packet {
				if p.ttl() > 1 {
					c.rewrite(p)
				}
				return p
			}))
			for _, w := range privilegedWays {
				if r := b.wantSound(w); kinds(r) != "nat@2" || !strings.Contains(r.Findings[0].Message, c.says) {
					t.Errorf("%v: %+v", w, r.Findings)
				}
			}
		})
	}
	t.Run("kernel", func(t *testing.T) {
		b := builtIn(t, "small-mtu")
		b.Sh("b", `nft 'add table inet n; add chain inet n out { type nat hook postrouting priority 100; }; add rule inet n out oif swp2 masquerade random'`)
		// One probe at a time, since the target's TCP reset ends the mapping for those in flight.
		for _, w := range everyWay {
			if r := b.trace(w, "-N1"); path(r) != "2x3 2x3 2x3 2x3" || !r.Reached {
				t.Errorf("%v: path %q", w, path(r))
			}
		}
	})
}

func TestOnlyAFinalAnswerEndsATraceBehindDestinationNAT(t *testing.T) {
	t.Parallel()
	b := builtIn(t, "small-mtu")
	b.Sh("c", `nft 'add table inet n; add chain inet n in { type nat hook prerouting priority -100; }
		add rule inet n in ip daddr 10.2.0.7 dnat ip to 10.2.0.2; add rule inet n in ip6 daddr fd00:2::7 dnat ip6 to fd00:2::2'`)
	b.Node("e").StopDaemon()
	for _, w := range everyWay {
		w.target = strings.TrimSuffix(w.target, "2") + "7"
		r := b.trace(w)
		if !strings.HasSuffix(path(r), " 7x3 7x3") || len(r.Hops) != 4 || !r.Reached || !strings.HasPrefix(kinds(r), "nat@") {
			t.Errorf("%v: path %q, reached %t, %+v", w, path(r), r.Reached, r.Findings)
		}
	}
}

func TestQuoteOfEightBytesIsMatched(t *testing.T) {
	t.Parallel()
	b := scripted(t, quoting(func(p packet) packet { return p[:p.headerLen()+8] }))
	for _, w := range everyWay {
		if r := b.wantSound(w); r.Findings != nil {
			t.Errorf("%v: %+v", w, r.Findings)
		}
	}
}

func TestReassemblyTimeoutIsNotAHop(t *testing.T) {
	t.Parallel()
	b := scripted(t, func(p packet) []packet { return append([]packet{p.expired(p.stranger(), 1, p)}, sound(p)...) })
	for _, w := range everyWay {
		b.wantSound(w)
	}
}

func TestPingSocketThatRewritesTheIdentifier(t *testing.T) {
	t.Parallel()
	b := scripted(t, sound)
	for _, target := range []string{target4, target6} {
		// Without CAP_NET_RAW, only a ping socket can have sent these.
		b.wantSound(way{"-I", target, false})
		b.sent()
		b.wantSound(way{"-I", target, false}, "--sport=4321")
		if id := be.Uint16(b.sent()[0].transport()[4:]); id != 4321 {
			t.Errorf("to %s: identifier %d", target, id)
		}
	}
}

func TestRoundTripsIgnoreWhatAReplyEchoes(t *testing.T) {
	t.Parallel()
	const delay = 5 * time.Millisecond
	b := scripted(t, func(p packet) []packet {
		time.Sleep(delay) // the path's own
		// A time stamp could only be after the probe's number.
		for i := 16; i < len(p.transport()) && *p.protocol() != tcp; i++ {
			p.transport()[i] = 0x7F
		}
		return sound(p)
	})
	for _, w := range everyWay {
		start := time.Now()
		r := b.wantSound(w)
		for _, hop := range r.Hops {
			if ms := hop.Responders[0].RTTMillis; slices.Min(ms) < delay.Seconds()*1000 || slices.Max(ms) > time.Since(start).Seconds()*1000 {
				t.Errorf("%v: hop %d took %v ms", w, hop.TTL, ms)
			}
		}
	}
}
