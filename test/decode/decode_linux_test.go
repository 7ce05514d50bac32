// Package decode_test judges decode by tshark, and by captures of the lab.
package decode_test

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/cli"
	"github.com/whichhop/whichhop/internal/input/decode"
	"github.com/whichhop/whichhop/internal/lab"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

func TestMain(m *testing.M) { labtest.Main(m) }

func run(input []byte, args ...string) labtest.Output {
	var out, errs strings.Builder
	status := cli.Main(append([]string{"decode", "--lint", "--format", "json"}, args...), bytes.NewReader(input), &out, &errs)
	return labtest.Output{Stdout: out.String(), Stderr: errs.String(), Status: status}
}

func records(t *testing.T, out labtest.Output) (all []decode.Record) {
	t.Helper()
	for line := range strings.Lines(out.Stdout) {
		var r decode.Record
		if err := json.Unmarshal([]byte(line), &r); err != nil {
			t.Fatal(err)
		}
		all = append(all, r)
	}
	return all
}

func peer(t testing.TB, name string, args ...string) []byte {
	t.Helper()
	testenv.NeedProgram(t, name)
	out, err := exec.Command(name, args...).Output()
	if err != nil {
		t.Fatal(name, args, err)
	}
	return out
}

// pcap writes frames big-endian, with nanosecond times a millisecond apart.
func pcap(link uint32, frames ...[]byte) []byte {
	words := func(b []byte, values ...uint32) []byte {
		for _, v := range values {
			b = binary.BigEndian.AppendUint32(b, v)
		}
		return b
	}
	b := words(nil, 0xA1B23C4D, 0x00020004, 0, 0, 65535, link)
	for i, frame := range frames {
		b = append(words(b, uint32(i+1)/1000, uint32(i+1)%1000*1e6, uint32(len(frame)), uint32(len(frame))), frame...)
	}
	return b
}

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

func TestPublicCapturesAgreeWithTshark(t *testing.T) {
	files, _ := filepath.Glob(filepath.Join(testenv.Captures(t), "*", "*.pcap"))
	if len(files) == 0 {
		t.Fatal("no captures")
	}
	notes := map[string]string{"icmp-rfc5837.pcap": "length-field", "mpls-traceroute.pcap": "length-field", "icmp-rfc8335.pcap": "probe-unpadded"}
	for _, file := range files {
		t.Run(filepath.Base(file), func(t *testing.T) {
			t.Parallel()
			args := []string{"-n", "-r", file, "-T", "fields", "-E", "occurrence=f", "-Y", "icmp.type in {3,11,12,42,43} or icmpv6.type in {1,2,3,4,160,161}"}
			for _, field := range strings.Fields("frame.number ip.src ipv6.src ip.dst ipv6.dst icmp.type icmpv6.type icmp.code icmpv6.code icmp.mpls.label icmp.int_info.index") {
				args = append(args, "-e", field)
			}
			want, out := strings.Fields(string(peer(t, "tshark", args...))), run(nil, file)
			var got []string
			for _, r := range records(t, out) {
				got = append(got, strings.Fields(fmt.Sprintln(r.Frame, r.Source, r.Destination, r.ICMP.Type, r.ICMP.Code))...)
				if x := r.Extensions; x != nil && x.MPLS != nil {
					got = append(got, fmt.Sprint(x.MPLS[0].Label))
				} else if x != nil {
					got = append(got, fmt.Sprint(x.Incoming.Index))
				}
			}
			if !slices.Equal(got, want) || !strings.HasSuffix(out.Stderr, " 0 not understood\n") || !strings.Contains(out.Stdout, notes[filepath.Base(file)]) {
				t.Errorf("got  %v\nwant %v\n%+v", got, want, out)
			}
		})
	}
}

func TestLabCapturesInEveryContainer(t *testing.T) {
	for _, name := range lab.Names() {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			network := labtest.Load(t, name)
			l, host := labtest.Start(t, network), strings.Fields(network.Links[0].A)
			frames := l.Capture(host[0], host[1], func() {
				for _, step := range network.Steps {
					l.Run(host[0], labtest.Program, strings.Fields(step.Run)...)
				}
			})
			file := l.Pcap(frames)
			want := run(nil, file)
			if want.Status != 0 || !strings.Contains(want.Stdout, `"extensions"`) && !strings.Contains(want.Stdout, `"probe"`) {
				t.Fatalf("%+v", want)
			}
			for form, input := range containers(t, file, frames) {
				if got := run(input, "-"); got.Stdout != want.Stdout || got.Status != want.Status {
					t.Errorf("%s: %+v", form, got)
				}
			}
		})
	}
}

func containers(t *testing.T, file string, frames [][]byte) map[string][]byte {
	forms := map[string][]byte{"tcpdump": peer(t, "tcpdump", "-r", file, "-w", "-")}
	for _, format := range []string{"pcapng", "nsecpcap"} {
		forms[format] = peer(t, "editcap", "-F", format, file, "-")
	}
	forms["raw"] = peer(t, "editcap", "-C", "14", "-L", "-T", "rawip", file, "-")
	// An empty section of another link type goes first.
	forms["sections"] = append(peer(t, "editcap", "-r", "-T", "ppp", "-F", "pcapng", file, "-", "99999"), forms["pcapng"]...)
	var zipped bytes.Buffer
	w := gzip.NewWriter(&zipped)
	if _, err := w.Write(forms["pcapng"]); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	forms["gzip"] = zipped.Bytes()

	for form, c := range map[string]struct {
		link   uint32
		v4, v6 string
	}{
		"vlan": {1, macs + "88a8 0001 8100 0002 0800", macs + "8100 0002 86dd"}, "mpls": {1, macs + "8847 00010001 00011101", macs + "8847 00011101"},
		"cooked": {113, macs + "0000 0800", macs + "0000 86dd"}, "cooked2": {276, "0800 000000000000" + macs, "86dd 000000000000" + macs},
		"loopback": {0, "02000000", "1e000000"}, "ppp": {9, "ff03 0021", "57"}, "hdlc": {104, "0f00 0800", "0f00 86dd"},
	} {
		var relinked [][]byte
		for _, frame := range frames {
			if relinked = append(relinked, nil); frame[13] != 6 { // not ARP
				relinked[len(relinked)-1] = append(unhex(map[byte]string{4: c.v4, 6: c.v6}[frame[14]>>4]), frame[14:]...)
			}
		}
		forms[form] = pcap(c.link, relinked...)
	}
	return forms
}

// packet puts an ICMPv4 message in an IP header, and fills in its checksum.
func packet(from, to string, message []byte) []byte {
	binary.BigEndian.PutUint16(message[2:], icmpext.Checksum(message))
	return append(unhex(fmt.Sprintf("4500 %04x 0000 4000 ff01 0000 %s %s", 20+len(message), from, to)), message...)
}

func extended(typ, objects string) []byte {
	return packet("0a000002", "0a000001", unhex(typ+"00 0000 0020 0000"+strings.Repeat("00", 128)+"2000 0000"+objects))
}

const (
	incoming = "00080208 00000007"
	byIndex  = "2000 dcf4 00080302 00000001"
)

func TestRules(t *testing.T) {
	request := func(from, to string) []byte { return packet(from, to, unhex("2a00 0000 0001 0101"+byIndex)) }
	reply := func(rest string) [][]byte {
		return [][]byte{request("0a000001", "0a000002"), packet("0a000002", "0a000001", unhex(rest))}
	}
	member := "0010f701 00010002 80000000 00000007"
	for _, c := range []struct {
		kind    string
		offset  int
		discard bool
		packets [][]byte
	}{
		{"duplicate-role", 148, true, [][]byte{extended("0b", incoming+incoming)}},
		{"duplicate-member", 156, true, [][]byte{extended("0b", member+member)}},
		{"underlay-nested", 144, true, [][]byte{extended("0b", "0010f800 000cf800"+incoming)}},
		{"underlay-class", 144, true, [][]byte{extended("0b", "000cf800 00080901 00000000")}},
		{"underlay-type", 140, true, [][]byte{extended("0c", "000cf800"+incoming)}},
		{"probe-not-unicast", 0, true, [][]byte{request("e0000001", "0a000002")}},
		{"probe-not-unicast", 0, true, [][]byte{request("0a000001", "e0000001")}},
		{"underlay-first", 144, false, [][]byte{extended("0b", "000cf800"+incoming)}},
		{"reserved", 143, false, [][]byte{extended("0b", "00080218 00000007")}},
		{"reserved", 143, false, [][]byte{extended("0b", "00040581")}},
		{"reserved", 146, false, [][]byte{extended("0b", "000c0704 0001ffff 0a000002")}},
		{"reserved", 150, false, [][]byte{extended("0b", "0010f800 000c0504 0001ffff 0a000002")}},
		{"reserved", 148, false, [][]byte{extended("0b", "0010f701 00010002 80000001 00000007")}},
		{"reserved", 153, false, [][]byte{extended("0b", "0010f701 00010002 04000000 04400001")}},
		{"address-family", 144, false, [][]byte{extended("0b", "00180704 00020000"+host6+"01")}},
		{"name-encoding", 144, false, [][]byte{extended("0b", "00080502 04fffe00")}},
		{"name-encoding", 152, false, [][]byte{extended("0b", "0010f701 00010002 20000000 04fffe00")}},
		{"name-encoding", 144, false, [][]byte{extended("0b", "00080202 04650065")}},
		{"name-length", 140, false, [][]byte{extended("0b", "00480502 44"+strings.Repeat("61", 67))}},
		{"object-surplus", 148, false, [][]byte{extended("0b", "000c0708 00000007 00000000")}},
		{"layout-2007", 140, false, [][]byte{extended("0b", "00100209 00000005 00657468 30000000")}},
		{"member-sequence", 140, false, [][]byte{extended("0b", member+"0010f701 00010002 80000000 00000008")}},
		{"object-length", 140, false, [][]byte{extended("0b", "00000208")}},
		{"probe-echo", 8, false, reply("2b00 0000 0001 0104")},
		{"probe-code", 1, false, reply("2b03 0000 0001 0100" + byIndex)},
		{"probe-status", 7, false, reply("2b00 0000 0001 0102" + byIndex)},
	} {
		out := run(pcap(101, c.packets...), "-")
		r := records(t, out)[len(c.packets)-1]
		if len(r.Problems) != 1 || r.Problems[0].Kind != c.kind || r.Problems[0].Offset != c.offset || r.Problems[0].Rule == "" || r.Discard != c.discard || out.Status != 1 {
			t.Errorf("%s: %+v", c.kind, out)
		}
	}
}

func TestProcessingLimitsAreNamed(t *testing.T) {
	tooLong := unhex("0108 0000 1000 0000" + strings.Repeat("00", 128) + "2000 0000 00080401 000000a8")
	for want, message := range map[string][]byte{
		"unreachable: headers too long (type 1, code 8)\n    pointer 168":            tooLong,
		"parameter problem: too many extension headers (type 4, code 8)  pointer 40": unhex("0408 0000 00000028"),
		"parameter problem (type 4, code 11)":                                        unhex("040b 0000 00000028"),
	} {
		var out strings.Builder
		if cli.Main([]string{"decode", "--hex", hex.EncodeToString(message)}, nil, &out, io.Discard); !strings.Contains(out.String(), want) {
			t.Errorf("want %q in %q", want, &out)
		}
	}
	if out := run(nil, "--hex", hex.EncodeToString(tooLong)); out.Status != 0 || !strings.Contains(out.Stdout, `"extensions":{"pointer":168}`) {
		t.Errorf("%+v", out)
	}
}

func TestNineExamplesOfThe2007Layout(t *testing.T) {
	const index, v4, v6 = "00000007", "0a000002", "fd000000000000000000000000000002"
	name := "00" + hex.EncodeToString([]byte("ge-0/0/1")) + strings.Repeat("00", 23)
	says := map[string]string{index: `"index":7`, v4: `"address":"10.0.0.2"`, v6: `"address":"fd00::2"`, name: `"name":"ge-0/0/1"`}
	for ctype, fields := range map[int][]string{
		1: {name}, 8: {index}, 9: {index, name}, 13: {index, v4, name}, 12: {index, v4}, 5: {v4, name}, 11: {index, v6, name}, 10: {index, v6}, 3: {v6, name},
	} {
		payload, want := strings.Join(fields, ""), []string{}
		for _, field := range fields {
			want = append(want, says[field])
		}
		out := run(pcap(101, extended("0b", fmt.Sprintf("%04x 02%02x %s", 4+len(payload)/2, ctype, payload))), "--layout", "2007", "-")
		if !strings.Contains(out.Stdout, `"incoming":{`+strings.Join(want, ",")+"}") {
			t.Errorf("C-Type %d: %+v", ctype, out)
		}
	}
}

func TestHexAsPeoplePasteIt(t *testing.T) {
	ip := extended("0b", incoming)
	frame := ethernet(ip)
	file := save(t, pcap(1, frame))
	var xxd string
	for i, row := range slices.Collect(slices.Chunk(ip, 16)) {
		var groups []string
		for group := range slices.Chunk(row, 2) {
			groups = append(groups, hex.EncodeToString(group))
		}
		xxd += fmt.Sprintf("%08x: %-39s  cafe....\r\n", i*16, strings.Join(groups, " "))
	}
	for _, text := range []string{
		fmt.Sprintf("%x", frame), fmt.Sprintf("% X", ip), fmt.Sprintf("%# x", ip[20:]), strings.ReplaceAll(fmt.Sprintf("% x", ip), " ", ":"), "\uFEFF" + xxd,
		string(peer(t, "tcpdump", "-nx", "-r", file)), string(peer(t, "tcpdump", "-nXX", "-r", file)), string(peer(t, "tshark", "-nx", "-r", file)),
		string(peer(t, "hexdump", "-C", save(t, ip))), string(peer(t, "od", "-Ax", "-tx1z", save(t, frame))),
	} {
		for _, out := range []labtest.Output{run(nil, "--hex", text), run([]byte(text), "-")} {
			if out.Status != 0 || !strings.Contains(out.Stdout, `"incoming":{"index":7}`) {
				t.Errorf("%s\n%+v", text, out)
			}
		}
	}
}

func TestDamagedFiles(t *testing.T) {
	good := extended("0b", incoming)
	whole := pcap(101, good, good)
	snapped := pcap(101, good[:150])
	snapped[24+15] = byte(len(good))
	for _, c := range []struct {
		input          []byte
		lines, status  int
		stdout, stderr string
	}{
		{whole[:len(whole)-5], 1, 2, "", "cut off after frame 1"},
		{append(pcap(101, good), unhex("00000000 00000000 ffffffff ffffffff")...), 1, 2, "", "claims 4294967311 bytes"},
		{[]byte("Dear NOC, please look"), 0, 2, "", "not a pcap or pcapng capture"},
		{[]byte("00000000  0b 00 00 00\n*\nffffffff"), 0, 2, "", "stand for over 1048576 bytes"},
		{[]byte("00000000  0b 00 00 00\n*"), 0, 2, "", "ends with a *"},
		{pcap(147, good), 0, 2, "", "unknown link type 147"},
		{snapped, 1, 0, `"truncated":true,"discard":false,"problems":[]`, ""},
	} {
		out := run(c.input, "-")
		if strings.Count(out.Stdout, "\n") != c.lines || out.Status != c.status || !strings.Contains(out.Stdout, c.stdout) || !strings.Contains(out.Stderr, c.stderr) {
			t.Errorf("want %q %q: %+v", c.stdout, c.stderr, out)
		}
	}
}

func TestPrintsAsPacketsArrive(t *testing.T) {
	cmd := exec.CommandContext(t.Context(), labtest.Program, "decode", "-")
	in, _ := cmd.StdinPipe()
	out, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	_, err := in.Write(pcap(101, extended("0b", incoming)))
	line, _ := bufio.NewReader(out).ReadString('\n') // while the pipe is still open
	if in.Close(); err != nil || cmd.Wait() != nil || !strings.Contains(line, "10.0.0.2 > 10.0.0.1") {
		t.Error(line, err)
	}
}
