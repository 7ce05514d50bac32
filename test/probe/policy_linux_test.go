package probe_test

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

const firstAddresses = `["10.1.0.1/32", "fd00:1::1/128"]` + "\n"

func (b *bench) signal(s syscall.Signal) {
	b.t.Helper()
	if err := b.Node("r").Daemon().Signal(s); err != nil {
		b.t.Fatal(err)
	}
}

func (b *bench) expectCounters(counters ...string) {
	b.t.Helper()
	logged := b.Settle("r")
	for _, counter := range counters {
		if !strings.Contains(logged, " "+counter+" ") {
			b.t.Errorf("no %s in: %s", counter, logged)
		}
	}
}

func (b *bench) flood(over []path, n int) {
	b.t.Helper()
	for range n {
		for _, p := range over {
			b.send(p, local(byIndex(1)))
		}
	}
}

func TestOptions(t *testing.T) {
	// Each kind of request, by a letter: name, index, address, neighbour (L clear), malformed.
	kinds := map[rune][]byte{
		'n': local(byName("lo")), 'i': local(byIndex(1)), 'a': local(byIP("10.4.0.1")), 'L': neighbor(byIP("10.1.0.1")), 'm': local(nil),
	}
	codes := map[rune][2]byte{'n': {0, 7}, 'i': {0, 7}, 'a': {0, active | has4}, 'L': {0, 2 << 5}, 'm': {1, 0}}
	for name, c := range map[string]struct{ config, first, other string }{
		"off by default":       {"[probe]\n" + allTypes, "", ""},
		"no type by default":   {enabled, "", ""},
		"local only default":   {enabled + allTypes, "niam", "niam"},
		"by_name":              {enabled + "by_name = " + firstAddresses, "nm", ""},
		"by_index":             {enabled + "by_index = " + firstAddresses, "im", ""},
		"by_address":           {enabled + "by_address = " + firstAddresses, "am", ""},
		"local_from":           {allowAll + "local_from = " + firstAddresses, "niamL", "L"},
		"neighbor_from":        {enabled + allTypes + "neighbor_from = " + firstAddresses, "niamL", "niam"},
		"neighbor_from alone":  {enabled + "neighbor_from = " + anyone, "", ""},
		"interfaces":           {allowAll + `interfaces = ["swp9"]`, "niamL", "niamL"},
		"interfaces elsewhere": {allowAll + `interfaces = ["swp1"]`, "", ""},
	} {
		t.Run(name, func(t *testing.T) {
			b := start(t, "", c.config)
			try := func(p path, allowed string) {
				for kind, message := range kinds {
					if strings.ContainsRune(allowed, kind) {
						b.expect(string(kind), p, message, codes[kind][0], codes[kind][1])
					} else {
						b.send(p, message)
					}
				}
			}
			for i := range paths {
				try(others[i], c.other)
				try(paths[i], c.first)
			}
			b.expectSilence("refused")
		})
	}
}

func TestOnlyUnicastIsAnswered(t *testing.T) {
	b := start(t, kernelOn+"; echo 0 > /proc/sys/net/ipv4/icmp_echo_ignore_broadcasts", allowAll)
	for _, p := range [][2]string{
		{"10.1.0.1", "224.0.0.1"}, {"10.1.0.1", "10.1.0.255"}, {"10.1.0.1", "255.255.255.255"}, {"fd00:1::1", "ff02::1"},
		{"224.0.0.1", "10.1.0.2"}, {"10.1.0.255", "10.1.0.2"}, {"255.255.255.255", "10.1.0.2"}, {"0.0.0.0", "10.1.0.2"},
		{"ff02::1", "fd00:1::2"}, {"::", "fd00:1::2"},
	} {
		b.send(path{ip(p[0]), ip(p[1])}, local(byIndex(1)))
	}
	b.expect("unicast", paths[0], local(byIndex(1)), 0, 7)
	b.expectSilence("not unicast")
}

func TestCounters(t *testing.T) {
	b := start(t, "", enabled+"by_name = "+anyone)
	good := local(byName("swp1"))
	for _, p := range paths {
		damaged := p.packet(0, good)
		damaged[len(damaged)-1]++
		b.write(damaged)
		b.send(p, local(byIndex(1)))
		b.send(p, neighbor(byIP("10.1.0.1")))
	}
	b.send(path{ip("fd00:1::1"), ip("ff02::1")}, good)
	b.expect("allowed", paths[0], good, 0, active)
	b.expectCounters("probe_received=8", "probe_answered=1", "probe_damaged=2", "probe_query_refused=2",
		"probe_l_bit_refused=2", "probe_destination_not_unicast=1")
}

func TestRateLimit(t *testing.T) {
	for _, key := range []string{"probes_per_second", "per_source_per_second"} {
		t.Run(key, func(t *testing.T) {
			b := start(t, kernelOn, allowAll+"[limits]\n"+key+" = 10\n")
			began := time.Now()
			b.flood(paths[:1], 200)
			most := 11 + int(10*time.Since(began).Seconds())
			if _, ok := b.next(10 * time.Second); !ok {
				t.Fatal("no reply")
			}
			if n := 1 + len(b.rest()); n < 10 || n > most {
				t.Errorf("%d replies, want from 10 to %d", n, most)
			}
		})
	}
}

func TestKernelResponderStaysHidden(t *testing.T) {
	b := start(t, kernelOn, "")
	b.flood(others, 1)
	if n := len(b.rest()); n != 2 {
		t.Fatalf("the kernel alone gave %d replies to 2 requests", n)
	}
	b.Serve("r", enabled+"by_index = "+firstAddresses+"[limits]\nprobes_per_second = 20\n")
	b.flood(others, 1)
	b.expectAll([]question{{"allowed", local(byIndex(1)), 0, 7}})
	b.expectSilence("refused, or a second reply")

	b.flood(others, 300)
	b.expectSilence("past the rate limit")

	b.signal(syscall.SIGSTOP)
	for range 8 { // four seconds, which outlasts the heartbeat
		b.flood(others, 50)
		b.expectSilence("stalled")
	}
	b.signal(syscall.SIGCONT)
	b.Sh("r", "until nft list set inet whichhop heartbeat | grep -q elements; do sleep 0.1; done")
	b.expectSilence("continued")
	b.expectAll([]question{{"allowed again", local(byIndex(1)), 0, 7}})
	b.expectSilence("a second reply")
}

// sendWrapped sends a request behind an IPv6 options header, in two IPv6
// fragments, and in two IPv4 fragments.
func (b *bench) sendWrapped(v4, v6 path) {
	message := local(append(byIndex(1), make([]byte, 20)...))
	p := v6.packet(1, message)
	ipv6 := func(next byte, header, part []byte) {
		b.write(slices.Concat(with(p[:40], 5, byte(len(header)+len(part)), next), header, part))
	}
	ipv6(60, []byte{58, 0, 1, 4, 0, 0, 0, 0}, p[40:])
	ipv6(44, []byte{58, 0, 0, 1, 0, 0, 0, 1}, p[40:64])
	ipv6(44, []byte{58, 0, 0, 24, 0, 0, 0, 1}, p[64:])
	p = v4.packet(1, message)
	ipv4 := func(flags, offset byte, part []byte) {
		header := with(p[:20], 3, byte(20+len(part)), 0, 1, flags, offset, 9, 1, 0, 0)
		be.PutUint16(header[10:], checksum(header))
		b.write(append(header, part...))
	}
	ipv4(0x20, 0, p[20:44])
	ipv4(0, 3, p[44:])
}

func TestFragmentsAndOptionsObeyThePolicy(t *testing.T) {
	b := start(t, kernelOn, "")
	b.sendWrapped(others[0], others[1])
	if n := len(b.rest()); n != 3 {
		t.Fatalf("the kernel alone gave %d replies to 3 requests", n)
	}
	b.Serve("r", enabled+"by_index = "+firstAddresses)
	b.sendWrapped(others[0], others[1])
	b.expectSilence("refused")
	b.sendWrapped(paths[0], paths[1])
	// A request in IPv6 fragments is dropped.
	if n := len(b.rest()); n != 2 {
		t.Errorf("an allowed source got %d replies, want 2", n)
	}
}
