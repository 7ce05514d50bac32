package trace_test

import (
	"bytes"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/maxmind/mmdbwriter"
	"github.com/maxmind/mmdbwriter/mmdbtype"
	"golang.org/x/net/dns/dnsmessage"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

// serveDNS answers from a zone of TXT and PTR records on a's loopback, and counts the questions.
func serveDNS(t *testing.T, l *labtest.Lab, zone map[string][]string) *atomic.Int32 {
	var conn net.PacketConn
	l.Do("a", func() (err error) { conn, err = net.ListenPacket("udp", "127.0.0.1:53"); return err })
	t.Cleanup(func() { conn.Close() })
	var questions atomic.Int32
	go func() {
		for buffer := make([]byte, 1500); ; {
			n, peer, err := conn.ReadFrom(buffer)
			var m dnsmessage.Message
			if err != nil || m.Unpack(buffer[:n]) != nil {
				return
			}
			questions.Add(1)
			q := m.Questions[0]
			m.Response, m.RecursionAvailable, m.Additionals, m.RCode = true, true, nil, dnsmessage.RCodeNameError
			for _, text := range zone[q.Name.String()] {
				var body dnsmessage.ResourceBody = &dnsmessage.TXTResource{TXT: []string{text}}
				if q.Type == dnsmessage.TypePTR {
					body = &dnsmessage.PTRResource{PTR: dnsmessage.MustNewName(text)}
				}
				m.RCode = dnsmessage.RCodeSuccess
				m.Answers = append(m.Answers, dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: q.Name, Class: q.Class}, Body: body})
			}
			answer, _ := m.Pack() // without an answer the test fails
			_, _ = conn.WriteTo(answer, peer)
		}
	}()
	return &questions
}

var zone = map[string][]string{
	"2.0.1.10.in-addr.arpa.":                                                   {"gateway.example."},
	"2.0.1.10.origin.asn.cymru.com.":                                           {"64496 | 10.0.0.0/8 | US | arin | 1998-09-25", "64499 64497 | 10.1.0.0/16 | US | arin | 1998-09-25"},
	"2.0.3.10.origin.asn.cymru.com.":                                           {"4200000000 | 10.3.0.0/16 | NO | ripencc |"},
	"2.0.4.10.origin.asn.cymru.com.":                                           {"nonsense", "x | 10.4.0.0/16", "64500 | 192.0.2.0/24"},
	"2." + strings.Repeat("0.", 23) + "1.0.0.0.0.0.d.f.origin6.asn.cymru.com.": {"64497 | fd00::/16 | US | arin | 1998-09-25"},
	"AS64497.asn.cymru.com.":                                                   {"64497 | US | arin | 2002-01-04 | EXAMPLE\x1b[2J, US"},
}

func ases(r trace.Result) (all []trace.AS) {
	for _, hop := range r.Hops {
		all = append(all, hop.Responders[0].AS)
	}
	return all
}

func TestCymruAndReverseDNS(t *testing.T) {
	t.Parallel()
	l := line(t, true)
	questions := serveDNS(t, l, zone)
	if l.Trace("a", target4); questions.Load() != 0 {
		t.Errorf("%d questions with -n and without -A", questions.Load())
	}
	example := trace.AS{Number: 64497, Name: "EXAMPLE\x1b[2J, US"}
	for call, want := range map[string][]trace.AS{
		target4:                  {example, {Number: 4200000000}, {}, {}},
		"--multipath " + target4: {example, {Number: 4200000000}, {}, {}},
		target6:                  {example, {}, {}, {}},
	} {
		if got := ases(l.Trace("a", strings.Fields("-A -w5,0,0 "+call)...)); !slices.Equal(got, want) {
			t.Errorf("%s: %q", call, got)
		}
	}
	for _, call := range []string{"-A", "-A --multipath"} {
		out := l.Run("a", labtest.Program, strings.Fields(call+" "+target4)...).Stdout
		if !strings.Contains(out, " 1  gateway.example  10.1.0.2 [AS64497]") || !strings.Contains(out, "\n    EXAMPLE\\x1b[2J, US\n") {
			t.Errorf("%s:\n%s", call, out)
		}
	}
}

func database(t *testing.T, ipVersion int, records map[string]mmdbtype.Map) string {
	t.Helper()
	tree, err := mmdbwriter.New(mmdbwriter.Options{DatabaseType: "test", IPVersion: ipVersion, IncludeReservedNetworks: true})
	if err != nil {
		t.Fatal(err)
	}
	for prefix, record := range records {
		_, network, _ := net.ParseCIDR(prefix)
		if err := tree.Insert(network, record); err != nil {
			t.Fatal(err)
		}
	}
	var b bytes.Buffer
	if _, err := tree.WriteTo(&b); err != nil {
		t.Fatal(err)
	}
	file := filepath.Join(t.TempDir(), "a, b.mmdb")
	if err := os.WriteFile(file, b.Bytes(), 0o600); err != nil {
		t.Fatal(err)
	}
	return file
}

func TestDatabases(t *testing.T) {
	t.Parallel()
	l := line(t, true)
	serveDNS(t, l, zone)
	as := mmdbtype.Map{"autonomous_system_number": mmdbtype.Uint32(64510), "autonomous_system_organization": mmdbtype.String("Local")}
	norway := mmdbtype.Map{"iso_code": mmdbtype.String("NO")}
	flags := []string{
		"-w5,0,0", "--mmdb", database(t, 6, map[string]mmdbtype.Map{"10.1.0.0/16": as, "fd00:3::/32": as}),
		"--mmdb", database(t, 4, map[string]mmdbtype.Map{
			"10.1.0.0/16": {"city": mmdbtype.Map{"names": mmdbtype.Map{"en": mmdbtype.String("Tromsø")}}, "country": norway},
			"10.3.0.0/16": {"country": norway},
			"10.4.0.0/16": {"city": mmdbtype.Uint32(1), "autonomous_system_number": mmdbtype.String("x")},
		}),
	}
	local := trace.AS{Number: 64510, Name: "Local"}
	for call, want := range map[string][]trace.AS{
		target4:         {local, {}, {}, {}},
		target6:         {{}, local, {}, {}},
		"-A " + target4: {local, {Number: 4200000000}, {}, {}},
	} {
		if got := ases(l.Trace("a", slices.Concat(flags, strings.Fields(call))...)); !slices.Equal(got, want) {
			t.Errorf("%s: %q", call, got)
		}
	}
	for format, wants := range map[string][]string{
		"text": {"10.1.0.2 [AS64510]", "\n    Local  Tromsø, NO\n", "\n    NO\n"},
		"json": {`"as":{"number":64510,"name":"Local"},"place":{"city":"Tromsø","country":"NO"}`, `"address":"10.4.0.2","rtt_ms"`},
	} {
		out := l.Run("a", labtest.Program, slices.Concat(flags, []string{"-n", "--format", format, target4})...).Stdout
		for _, want := range wants {
			if !strings.Contains(out, want) {
				t.Errorf("want %q in:\n%s", want, out)
			}
		}
	}
}

func TestLookupsWithAListOfTargets(t *testing.T) {
	t.Parallel()
	l := line(t, true)
	questions := serveDNS(t, l, zone)
	places := database(t, 4, map[string]mmdbtype.Map{"10.3.0.0/16": {"country": mmdbtype.Map{"iso_code": mmdbtype.String("NO")}}})
	out := l.Sh("a", fmt.Sprintf("yes %s | head -20 | %s trace -n -q1 -w5,0,0 -A --mmdb '%s' --rate 1000 --format json --targets -", target4, labtest.Program, places))
	for _, want := range []string{`"as":{"number":64497,`, `"as":{"number":4200000000},"place":{"country":"NO"}`} {
		if strings.Count(out, want) != 20 {
			t.Errorf("want %s in each of:\n%s", want, out)
		}
	}
	if n := questions.Load(); n >= 20 {
		t.Errorf("%d questions about 4 addresses", n)
	}
}
