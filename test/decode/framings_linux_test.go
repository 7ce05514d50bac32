package decode_test

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/cli"
	"github.com/whichhop/whichhop/internal/input/capture"
	"github.com/whichhop/whichhop/internal/input/decode"
	"github.com/whichhop/whichhop/internal/view/report"
)

const macs = "020000000001 020000000002"

func behind(header string, body []byte) []byte { return append(unhex(header), body...) }

func ethernet(ip []byte) []byte {
	return behind(macs+map[byte]string{4: "0800", 6: "86dd"}[ip[0]>>4], ip)
}

func inIPv4(protocol int, body []byte) []byte {
	return behind(fmt.Sprintf("4500 %04x 0000 0000 40%02x 0000 c0000201 c0000202", 20+len(body), protocol), body)
}

// host6 is an address in hex, less its last byte.
const host6 = "fd0000000000000000000000000000"

func inIPv6(next int, body []byte) []byte {
	return behind(fmt.Sprintf("60000000 %04x %02x40 %s01 %s02", len(body), next, host6, host6), body)
}

func udp(port int, body []byte) []byte {
	return behind(fmt.Sprintf("d000 %04x %04x 0000", port, 8+len(body)), body)
}

func vxlan(vni int, frame []byte) []byte {
	return inIPv4(17, udp(4789, behind(fmt.Sprintf("08000000 %06x00", vni), frame)))
}

// icmpv6 gives a message the checksum that it has between two addresses, named by their last bytes.
func icmpv6(message []byte, from, to string) []byte {
	icmpext.SetChecksum(message, netip.MustParseAddr("fd00::"+from), netip.MustParseAddr("fd00::"+to))
	return message
}

type framing struct {
	name  string
	link  uint32
	frame []byte
	// through is each wrapper's kind and ID.
	through string
}

// framings puts one faulty error, whose incoming interface has ifIndex 7, in every framing.
func framings() []framing {
	ip := extended("0b", "00080218 00000007")
	frame, gre := ethernet(ip), func(header string, body []byte) []byte { return ethernet(inIPv4(47, behind(header, body))) }
	srh := func(next string, body []byte) []byte {
		return ethernet(inIPv6(43, behind(next+"04 0401 0100 0000"+host6+"09"+host6+"02", body)))
	}
	pppoe := behind(fmt.Sprintf("8864 1100 0011 %04x 0021", 2+len(ip)), ip)
	snap, zeros := behind("aaaa03 000000 0800", ip), func(n int) string { return strings.Repeat("00", n) }
	return []framing{
		{"VXLAN", 1, ethernet(vxlan(42, frame)), "vxlan 42"},
		{"VXLAN over IPv6, with a tag", 1, ethernet(inIPv6(17, udp(4789, behind("08000000 00002a00"+macs+"8100 0005 0800", ip)))), "vxlan 42"},
		{"VXLAN on Linux's port", 1, ethernet(inIPv4(17, udp(8472, behind("08000000 00002a00", frame)))), "vxlan 42"},
		{"VXLAN-GPE", 1, ethernet(inIPv4(17, udp(4790, behind("0c000001 00002a00", ip)))), "vxlan 42"},
		{"GENEVE", 1, ethernet(inIPv4(17, udp(6081, behind("00006558 00002a00", frame)))), "geneve 42"},
		{"GENEVE with options", 1, ethernet(inIPv4(17, udp(6081, behind("02000800 00000000 ffff0101 00000000", ip)))), "geneve 0"},
		{"GRE", 1, gre("0000 0800", ip), "gre"},
		{"GRE with every field", 1, gre("b000 6558 00000000 0000002a 00000001", frame), "gre 42"},
		{"MPLS in GRE", 1, gre("0000 8847 00011140", ip), "gre"},
		{"ERSPAN I", 1, gre("0000 88be", frame), "erspan"},
		{"ERSPAN II", 1, gre("1000 88be 00000001 1005002a 00000000", frame), "erspan 42"},
		{"ERSPAN III", 1, gre("1000 22eb 00000001 2005002a 00000000 00000000", frame), "erspan 42"},
		{"ERSPAN III with a platform header", 1, gre("1000 22eb 00000001 2005002a 00000000 00000001 0c000000 00000000", frame), "erspan 42"},
		{"IP in IP", 1, ethernet(inIPv4(4, ip)), "ip-in-ip"},
		{"IPv4 in IPv6 in IPv4", 1, ethernet(inIPv4(41, inIPv6(60, behind("0400 040104 010100", ip)))), "ip-in-ip ip-in-ip"},
		{"SRv6", 1, srh("04", ip), "srv6"},
		{"Ethernet in SRv6", 1, srh("8f", frame), "srv6"},
		{"PPPoE", 1, behind(macs+"8100 0007", pppoe), "pppoe 17"},
		{"SNAP", 1, behind(fmt.Sprintf("%s %04x", macs, len(snap)), snap), "snap"},
		{"a mirror of VXLAN", 1, gre("1000 88be 00000001 10000001 00000000", ethernet(vxlan(42, behind(macs, pppoe)))), "erspan 1 vxlan 42 pppoe 17"},
		{"NFLOG", 239, behind(fmt.Sprintf("02000000 0008 0001 08000100 0005 000a 00000000 %04x 0009", 4+len(ip)), ip), ""},
		{"Juniper", 178, behind("4d4743 00", frame), ""},
		{"Juniper with extensions, and no Ethernet", 178, behind("4d4743 83 0003 030101 02000000", ip), ""},
		{"Juniper with MPLS", 178, behind("4d4743 03 05000000 00011140", ip), ""},
		{"pflog", 117, behind("3d02"+zeros(62), ip), ""},
		{"pflog of OpenBSD", 117, behind("6402"+zeros(59)+"02"+zeros(38), ip), ""},
		{"PKTAP", 258, behind("6c000000 01000000 01000000"+zeros(96), frame), ""},
		{"PPI", 192, behind("0000 0800 01000000", frame), ""},
		{"PPI of 802.11", 192, behind("0000 0800 69000000 8801 0000"+macs+"020000000003 0000 0000", snap), "snap"},
	}
}

func wrappers(r *decode.Record) (kinds, ids []string) {
	for _, w := range r.Through {
		if kinds = append(kinds, w.Kind); w.ID != nil {
			kinds, ids = append(kinds, fmt.Sprint(*w.ID)), append(ids, fmt.Sprint(*w.ID))
		}
	}
	return kinds, ids
}

func save(t *testing.T, content []byte) string {
	t.Helper()
	file := filepath.Join(t.TempDir(), "input")
	if err := os.WriteFile(file, content, 0o600); err != nil {
		t.Fatal(err)
	}
	return file
}

func TestFramingsAgreeWithTshark(t *testing.T) {
	all, merged := framings(), filepath.Join(t.TempDir(), "all.pcapng")
	merge := []string{"-a", "-w", merged}
	for _, f := range all {
		merge = append(merge, save(t, pcap(f.link, f.frame)))
	}
	peer(t, "mergecap", merge...)
	args := []string{"-n", "-r", merged, "-d", "udp.port==8472,vxlan", "-T", "fields"}
	for _, field := range strings.Fields("icmp.type icmp.int_info.index ip.src ipv6.src erspan.spanid gre.key vxlan.vni geneve.vni pppoe.session_id") {
		args = append(args, "-e", field)
	}
	theirs, out := slices.Collect(strings.Lines(string(peer(t, "tshark", args...)))), run(nil, merged)
	ours := records(t, out)
	if len(ours) != len(all) || len(theirs) != len(all) || out.Status != 1 {
		t.Fatalf("%d framings, of which tshark read %d: %+v", len(all), len(theirs), out)
	}
	for i, r := range ours {
		kinds, ids := wrappers(&r)
		if strings.Join(kinds, " ") != all[i].through || len(r.Problems) != 1 || r.Problems[0].Kind != "reserved" {
			t.Errorf("%s: through %v, with the problems %v", all[i].name, kinds, r.Problems)
		}
		got := append(ids, fmt.Sprint(r.ICMP.Type), fmt.Sprint(r.Extensions.Incoming.Index), r.Source.String())
		for _, w := range r.Through {
			if w.Source.IsValid() {
				got = append(got, w.Source.String())
			}
		}
		want := strings.Fields(strings.ReplaceAll(theirs[i], ",", " "))
		for j, value := range want {
			var n uint32
			if _, err := fmt.Sscanf(value, "0x%x", &n); err == nil {
				want[j] = fmt.Sprint(n)
			}
		}
		slices.Sort(got)
		if slices.Sort(want); !slices.Equal(got, want) {
			t.Errorf("%s: got %v, and tshark %v", all[i].name, got, want)
		}
	}
}

func TestNFLOGFromALittleEndianHost(t *testing.T) {
	ip := extended("0b", incoming)
	frame := append(binary.LittleEndian.AppendUint16(unhex("07000000 0800 0100 08000100"), uint16(4+len(ip))), behind("0900", ip)...)
	if out := run(pcap(239, frame), "-"); !strings.Contains(out.Stdout, `"incoming":{"index":7}`) {
		t.Errorf("%+v", out)
	}
}

func TestTextNamesTheWrappers(t *testing.T) {
	var out strings.Builder
	cli.Main([]string{"decode", "--hex", fmt.Sprintf("%x", ethernet(vxlan(42, ethernet(extended("0b", incoming)))))}, nil, &out, io.Discard)
	if want := "1  10.0.0.2 > 10.0.0.1\n    through VXLAN  VNI 42  192.0.2.1 > 192.0.2.2\n"; !strings.HasPrefix(out.String(), want) {
		t.Error(&out)
	}
}

func TestFramesAreAccountedFor(t *testing.T) {
	good := ethernet(extended("0b", incoming))
	deep := good
	for range capture.MaxDepth {
		deep = ethernet(vxlan(1, deep))
	}
	arp, dns := unhex(macs+"0806 0001"), ethernet(inIPv4(17, udp(53, nil)))
	for _, c := range []struct {
		frames [][]byte
		status int
		stderr string
	}{
		{nil, 0, "0 frames read, 0 held a message, 0 not understood"},
		{[][]byte{arp, dns, unhex(macs + "0026 424203 00000000 00"), deep}, 0, "4 frames read, 1 held a message, 0 not understood"},
		{[][]byte{good, unhex(macs + "88e5 0000"), good[:20]}, 0, "frame 2 is the first that was not understood: it holds EtherType 0x88e5\n3 frames read, 1 held a message, 2 not understood"},
		{[][]byte{ethernet(vxlan(1, deep))}, 1, "more than 8 wrappers\n1 frame read, 0 held a message, 1 not understood"},
		{[][]byte{arp, ethernet(inIPv4(50, good))}, 1, "IP protocol 50\n2 frames read, 0 held a message, 1 not understood"},
		{[][]byte{ethernet(vxlan(1, good[:10]))}, 1, "ends inside a header\n1 frame read, 0 held a message, 1 not understood"},
	} {
		if out := run(pcap(1, c.frames...), "-"); out.Status != c.status || !strings.HasSuffix(out.Stderr, c.stderr+"\n") {
			t.Errorf("want status %d and %q: %+v", c.status, c.stderr, out)
		}
	}
}

func TestWhatAWrapperCutsOffIsNotTheSendersFault(t *testing.T) {
	start := ethernet(extended("0b", incoming))[:100]
	fragment := vxlan(42, start)
	fragment[6] = 0x20
	for _, ip := range [][]byte{fragment, inIPv4(47, behind("0000 88be", start))} {
		if out := run(pcap(101, ip), "-"); out.Status != 0 || !strings.Contains(out.Stdout, `"truncated":true`) {
			t.Errorf("%+v", out)
		}
	}
}

func TestChecksumsAfterExtensionHeadersAgreeWithTshark(t *testing.T) {
	var packets [][]byte
	for _, c := range []struct {
		next             int
		header, from, to string
	}{
		{43, "3a04 0401 0100 0000" + host6 + "09" + host6 + "02", "1", "9"},
		{43, "3a04 0400 0100 0000" + host6 + "02" + host6 + "09", "1", "2"},
		{43, "3a04 0002 0000 0000" + host6 + "08" + host6 + "09", "1", "9"},
		{43, "3a02 0201 0000 0000" + host6 + "09", "1", "9"},
		{43, "3a01 0302 ff60 0000 08 09 000000000000", "1", "9"},
		{60, "3a02 01020000 c910" + host6 + "07", "7", "2"},
		{44, "3a00 0000 00000001", "1", "2"},
	} {
		for _, to := range []string{c.to, "bad"} {
			packets = append(packets, inIPv6(c.next, behind(c.header, icmpv6(unhex("a000 0000 0001 0101"+byIndex), c.from, to))))
		}
	}
	file := save(t, pcap(101, packets...))
	var got []string
	for _, r := range records(t, run(nil, file)) {
		got = append(got, map[bool]string{true: "0", false: "1"}[r.Discard])
	}
	want := strings.Fields(string(peer(t, "tshark", "-n", "-r", file, "-T", "fields", "-e", "icmpv6.checksum.status")))
	if !slices.Equal(got, want) || !slices.Equal(got, slices.Repeat([]string{"1", "0"}, len(packets)/2)) {
		t.Errorf("good checksums: got %v, and tshark %v", got, want)
	}
}

// FuzzFraming reads a frame of any link type, and prints what it holds.
func FuzzFraming(f *testing.F) {
	for _, c := range framings() {
		f.Add(uint16(c.link), c.frame)
	}
	f.Add(uint16(101), inIPv6(43, behind("3c01 0302 ff60 0000 0809 000000000000 3a02 01020000 c910"+host6+"07", unhex("a000 0000 0001 0101"+byIndex))))
	f.Add(uint16(101), extended("0b", "0018f800 000c0504 00010000 0a000001 00080702 04657468 0018f701 00010001 24000000 04657468 04400000 00000000 00080401 00000030"))
	f.Fuzz(func(t *testing.T, link uint16, data []byte) {
		var decoder decode.Decoder
		r, err := decoder.Decode(&capture.Frame{Link: capture.LinkType(link), Data: data})
		if r == nil {
			return
		}
		if err != nil || len(r.Through) > capture.MaxDepth || (&report.Records{Out: io.Discard, Lint: true}).Write(r) != nil {
			t.Errorf("%+v: %v", r, err)
		}
		for _, p := range r.Problems {
			if p.Offset < 0 || p.Offset > len(data) || p.Rule == "" {
				t.Errorf("%+v in %d bytes", p, len(data))
			}
		}
	})
}
