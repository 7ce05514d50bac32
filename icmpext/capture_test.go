package icmpext

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"github.com/whichhop/whichhop/internal/testenv"
)

// readCapture returns the IP packet of each frame, or the zero Packet.
func readCapture(t *testing.T, path string) (packets []Packet) {
	b, err := os.ReadFile(path)
	same(t, nil, err)
	var r interface {
		gopacket.PacketDataSource
		LinkType() layers.LinkType
	}
	if r, err = pcapgo.NewReader(bytes.NewReader(b)); err != nil {
		r, err = pcapgo.NewNgReader(bytes.NewReader(b), pcapgo.DefaultNgReaderOptions)
	}
	same(t, nil, err)
	for {
		frame, _, err := r.ReadPacketData()
		if errors.Is(err, io.EOF) {
			return packets
		}
		same(t, nil, err)
		p, _ := ParsePacket(gopacket.NewPacket(frame, r.LinkType(), gopacket.Default).Layers()[0].LayerPayload())
		packets = append(packets, p)
	}
}

// asTcpdump returns patterns for what tcpdump must have printed of the packet.
func asTcpdump(t *testing.T, p Packet) (patterns []string) {
	say := func(format string, values ...any) {
		for i, v := range values {
			values[i] = regexp.QuoteMeta(fmt.Sprint(v))
		}
		patterns = append(patterns, fmt.Sprintf(format, values...))
	}
	family := FamilyOf(p.Source)
	say(`%v > %v:`, p.Source, p.Destination)
	switch p.Payload[0] {
	case family.ProbeRequestType():
		var r ProbeRequest
		same(t, nil, r.Parse(family, p.Payload))
		say(`request, id %v, seq %v\b`, r.ID, r.Sequence)
		say(`%v Interface,`, map[bool]string{true: "Local", false: "Remote"}[r.Local])
		say(`(Index|Name, length \d+|sub-object): %v\n`, map[Query]any{
			ByName: string(r.Interface.Name), ByIndex: r.Interface.Index, ByAddress: r.Interface.IP(),
		}[r.Interface.Query])
	case family.ProbeReplyType():
		var r ProbeReply
		same(t, nil, r.Parse(family, p.Payload))
		say(`reply, id %v, seq %v\b`, r.ID, r.Sequence)
		say(`Code %v .*State %v .*active %v ipv4 %v ipv6 %v`, r.Code, uint8(r.State), bitIf(r.Active, 1), bitIf(r.IPv4, 1), bitIf(r.IPv6, 1))
	default:
		var m Message
		if err := m.Parse(family, p.Payload, Options{Lenient: true}); !errors.Is(err, ErrType) {
			same(t, nil, err)
		}
		switch quoted, _ := ParsePacket(m.Quote); m.Reason() {
		case ParameterProblem:
			say(`parameter problem.* octet %v,`, m.Pointer)
		case TimeExceeded, PortUnreachable:
			say(`%v\.\d+ > %v\.\d+: UDP`, quoted.Source, quoted.Destination)
		}
		if i := m.Extensions.Incoming; !i.IsZero() {
			say(`Multi-Part(?s:.*)Incoming IP Interface\s+Interface Index: %v\s+IP Address sub-object: %v\s+Interface Name, length \d+: %v\n`, i.Index, i.Address, i.Name)
		}
		for _, l := range m.Extensions.MPLS {
			say(`Multi-Part(?s:.*)label %v, tc %v, %vttl %v\n`, l.Label, l.TrafficClass, map[bool]string{true: "[S], "}[l.Bottom], l.TTL)
		}
	}
	return patterns
}

func TestCaptures(t *testing.T) {
	paths, _ := filepath.Glob(filepath.Join(testenv.Captures(t), "*", "*.pcap"))
	same(t, true, len(paths) > 0)
	for _, path := range paths {
		t.Run(filepath.Base(path), func(t *testing.T) {
			packets := readCapture(t, path)
			var frames []string
			if outs, _ := filepath.Glob(strings.TrimSuffix(path, ".pcap") + "*.out"); len(outs) > 0 {
				text, err := os.ReadFile(outs[0])
				same(t, nil, err)
				frames = regexp.MustCompile(`(?m)^ *\d+ +\d{4}-`).Split(string(text), -1)[1:]
				same(t, len(frames), len(packets))
			}
			seen := 0
			for i, p := range packets {
				if p.Protocol != FamilyOf(p.Source).ICMP() {
					same(t, false, frames != nil && strings.Contains(frames[i], "ICMP"))
					continue
				}
				seen++
				patterns := asTcpdump(t, p)
				if frames == nil {
					continue
				}
				same(t, strings.Contains(frames[i], "Multi-Part"), strings.Contains(strings.Join(patterns, ""), "Multi-Part"))
				for _, pattern := range patterns {
					if !regexp.MustCompile(pattern).MatchString(frames[i]) {
						t.Errorf("frame %d: no %q in\n%s", i+1, pattern, frames[i])
					}
				}
			}
			same(t, true, seen > 0)
		})
	}
}
