package socket

import (
	"bytes"
	"encoding/binary"
	"encoding/hex"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/bpf"

	"github.com/whichhop/whichhop/icmpext"
)

func unhex(t testing.TB, text string) []byte {
	t.Helper()
	b, err := hex.DecodeString(strings.Join(strings.Fields(text), ""))
	if err != nil {
		t.Fatal(err)
	}
	return b
}

// The packets are written from each system's source or manual, and not captured on it.
const (
	// A header from 10.1.0.2 to 10.1.0.1, of 56 bytes in all, as on the wire.
	wireHeader = "45c0 0038 1234 4000 4001 0000 0a010002 0a010001"
	// XNU's ip_input takes the header's own length off, and leaves that and the offset in the host's order.
	darwinHeader = "45c0 2400 1234 0040 4001 0000 0a010002 0a010001"
	// Time Exceeded about a UDP probe of 60 bytes.
	expired        = "0b00 CKSM 00000000  4500 003c 0001 0000 0111 a5ab 0a010001 0a020002  9c40 829a 0028 1111"
	expiredSwapped = "0b00 CKSM 00000000  4500 3c00 0001 0000 0111 a5ab 0a010001 0a020002  9c40 829a 0028 1111"
	echoReply      = "0000 CKSM 1234 0001  aabb ccdd eeff 0011"
)

// summed fills in the checksum that a message had on the wire, where it read as original.
func summed(t testing.TB, message, original string) []byte {
	t.Helper()
	b := unhex(t, strings.Replace(message, "CKSM", "0000", 1))
	binary.BigEndian.PutUint16(b[2:], icmpext.Checksum(unhex(t, strings.Replace(original, "CKSM", "0000", 1))))
	return b
}

func TestEachSystemsICMPReadsAsItWasSent(t *testing.T) {
	unknownCode := strings.Replace(expired, "0b00", "0363", 1)
	for _, c := range []struct {
		name                  string
		system                system
		header, given, onWire string
	}{
		{"macOS swaps the quoted length", darwinSystem, darwinHeader, expiredSwapped, expired},
		{"macOS leaves a code that it does not know", darwinSystem, darwinHeader, unknownCode, unknownCode},
		{"macOS leaves an Echo Reply", darwinSystem, darwinHeader, echoReply, echoReply},
		{"macOS with options", darwinSystem, "46" + darwinHeader[2:] + "01010100", expiredSwapped, expired},
		{"FreeBSD changes nothing", freeBSDSystem, wireHeader, expired, expired},
		{"Windows changes nothing", windowsSystem, wireHeader, expired, expired},
		{"Windows with options", windowsSystem, "46c0 003c" + wireHeader[9:] + "01010100", expired, expired},
	} {
		to, message, ok := c.system.icmpv4(append(unhex(t, c.header), summed(t, c.given, c.onWire)...))
		if !ok || to != netip.MustParseAddr("10.1.0.1") || !bytes.Equal(message, summed(t, c.onWire, c.onWire)) {
			t.Errorf("%s: %t, to %s: %x", c.name, ok, to, message)
		}
	}
}

func TestBrokenICMPIsDropped(t *testing.T) {
	whole := append(unhex(t, wireHeader), summed(t, expired, expired)...)
	for name, datagram := range map[string][]byte{
		"wrong checksum":         append(unhex(t, wireHeader), summed(t, expiredSwapped, expired)...),
		"no IP header":           whole[20:],
		"short message":          whole[:27],
		"header beyond the end":  slices.Concat([]byte{0x4f}, whole[1:]),
		"header that is too low": slices.Concat([]byte{0x44}, whole[1:]),
		"empty":                  nil,
	} {
		if _, _, ok := messageAsSent(datagram); ok {
			t.Errorf("%s: it was taken", name)
		}
	}
}

func TestWindowsInterfaceHasAnOrderForEachFamily(t *testing.T) {
	if v4, v6 := windowsInterface(icmpext.IPv4, 0x0107), windowsInterface(icmpext.IPv6, 0x0107); v4 != [4]byte{0, 0, 1, 7} || v6 != [4]byte{7, 1, 0, 0} {
		t.Errorf("%x and %x", v4, v6)
	}
}

func TestWindowsRoutesTieOnlyWithOneLengthAndMetric(t *testing.T) {
	anywhere, office := netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("10.0.0.0/8")
	for name, c := range map[string]struct {
		routes []windowsRoute
		want   bool
	}{
		"none":               {nil, false},
		"cable and Wi-Fi":    {[]windowsRoute{{anywhere, 25}, {anywhere, 35}}, true},
		"a VPN":              {[]windowsRoute{{anywhere, 25}, {office, 25}}, true},
		"two equal gateways": {[]windowsRoute{{anywhere, 25}, {anywhere, 25}}, false},
	} {
		if got := noRoutesTie(c.routes); got != c.want {
			t.Errorf("%s: %t", name, got)
		}
	}
}

func TestCounterTimeIsExactAfterAYear(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for _, perSecond := range []int64{10_000_000, 24_000_000, 3_000_000_000} {
		if got := counterTime(int64(year/time.Second)*perSecond+perSecond/1_000_000, perSecond); got != year+time.Microsecond {
			t.Errorf("at %d Hz: %v", perSecond, got)
		}
	}
}

func TestBPFReadsAreSplitIntoFrames(t *testing.T) {
	if binary.NativeEndian.Uint16([]byte{1, 0}) != 1 {
		return // these bytes are those of amd64 and arm64
	}
	for name, c := range map[string]struct {
		layout bpfLayout
		read   string
	}{
		"macOS": {bpfLayout{8, 4}, `e8030000 05000000  03000000 40000000 1200  aabbcc 000000
			e8030000 06000000  02000000 02000000 1400 0000  ddee`},
		"FreeBSD": {bpfLayout{16, 8}, `e803000000000000 0500000000000000  03000000 40000000 1e00 00000000  aabbcc 00000000000000
			e803000000000000 0600000000000000  02000000 02000000 1a00  ddee`},
	} {
		read := unhex(t, c.read)
		for cut, want := range map[int][]string{0: {"aabbcc 5µs", "ddee 6µs"}, 1: {"aabbcc 5µs"}} {
			var got []string
			for frame, at := range c.layout.frames(read[:len(read)-cut]) {
				got = append(got, hex.EncodeToString(frame)+" "+at.Sub(time.Unix(1000, 0)).String())
			}
			if !slices.Equal(got, want) {
				t.Errorf("%s, %d bytes short: %q", name, cut, got)
			}
		}
	}
}

func TestDarwinsTimevalHasPadding(t *testing.T) {
	b := binary.NativeEndian.AppendUint32(binary.NativeEndian.AppendUint64(nil, 1000), 7)
	if got := timeval(append(b, 0xde, 0xad, 0xbe, 0xef), time.Time{}); !got.Equal(time.Unix(1000, 7000)) {
		t.Error(got)
	}
}

func TestTCPFilterPassesOnlyAnswersOnEveryLink(t *testing.T) {
	const (
		v4        = "4500 0028 0000 4000 40PP 0000 0a020002 0a010001"
		v4Options = "4600 002c 0000 4000 40PP 0000 0a020002 0a010001 01010100"
		v6        = "6000 0000 0014 PP40 fd000002000000000000000000000002 fd000001000000000000000000000001"
		segment   = "0050 9c40 00000000 00000001 50FF 0000 0000 0000"
	)
	for _, link := range []string{"020000000001 020000000002 0800", "02000000", ""} {
		filter, err := bpf.NewVM(tcpAnswerFilter(uint32(len(unhex(t, link)))))
		if err != nil {
			t.Fatal(err)
		}
		for _, header := range []string{v4, v4Options, v6, "0001" + v4[4:]} {
			for _, c := range []struct {
				protocol, flags string
				answers         bool
			}{{"06", "12", true}, {"06", "14", true}, {"06", "18", false}, {"11", "12", false}} {
				frame := unhex(t, link+strings.NewReplacer("PP", c.protocol, "FF", c.flags).Replace(header+segment))
				kept, err := filter.Run(frame)
				if want := c.answers && header[0] != '0'; err != nil || want && kept < len(frame) || !want && kept > 0 {
					t.Errorf("%x: kept %d bytes, %v", frame, kept, err)
				}
			}
		}
	}
}

func FuzzSystemBytes(f *testing.F) {
	f.Add(append(unhex(f, darwinHeader), summed(f, expiredSwapped, expired)...))
	f.Fuzz(func(t *testing.T, b []byte) {
		if _, message, ok := messageFromDarwin(slices.Clone(b)); ok && len(message) < icmpHeaderLen {
			t.Errorf("a message of %d bytes", len(message))
		}
		for _, layout := range []bpfLayout{{8, 4}, {16, 8}} {
			total := 0
			for frame := range layout.frames(b) {
				total += len(frame)
			}
			if total > len(b) {
				t.Errorf("%d bytes of frames in %d", total, len(b))
			}
		}
	})
}
