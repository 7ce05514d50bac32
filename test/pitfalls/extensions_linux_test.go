package pitfalls_test

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"unicode"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/testenv"
)

// The classes and C-Types of the objects that the scripts send.
const (
	classMPLS, classInterface, classNode = 1, 2, 5
	named, outgoing, nextHop, addressed  = 0x02, 0x80, 0xC0, 0x04
)

func sending(objects ...[]byte) script {
	return routers(func(p packet) []packet { return []packet{p.extended(p.words(), objects...)} })
}

func TestWrongLengthsKeepTheHop(t *testing.T) {
	t.Parallel()
	for _, length := range []uint16{0, 3, 7, 9, 400, 0xFFFF} {
		bad := object(classMPLS, 1, 0, 1, 1, 1)
		be.PutUint16(bad, length)
		b := scripted(t, sending(bad))
		for _, w := range udpWays {
			if r := b.wantSound(w).Hops[0].Responders[0]; r.Unreadable == "" || !r.Extensions.IsZero() {
				t.Errorf("%v, an object of length %d: %+v", w, length, r)
			}
		}
	}
	for _, length := range []uint16{0, 0xFFFF} {
		b := scripted(t, quoting(func(p packet) packet {
			be.PutUint16(p[p.pick(2, 4):], length)
			if *p.protocol() == udp {
				be.PutUint16(p.transport()[4:], length)
			}
			return p
		}))
		for _, w := range everyWay {
			b.wantSound(w)
		}
	}
	// The kernel finds no socket for these, so only a raw socket gets them.
	for _, words := range []byte{0, 4, 6, 15} {
		b := scripted(t, quoting(func(p packet) packet { p[0] = 0x40 | words; return p }))
		for _, w := range ways(func(w way) bool { return w.privileged && w.target == target4 }) {
			b.wantSound(w)
		}
	}
}

func TestExtensionAtByte128IsReadWhateverTheLengthField(t *testing.T) {
	t.Parallel()
	for _, length := range []byte{128, 17, 0} {
		b := scripted(t, routers(func(p packet) []packet { return []packet{p.extended(length, object(classMPLS, 1, 0, 1, 1, 1))} }))
		for _, w := range everyWay {
			if r := b.wantSound(w).Hops[0].Responders[0]; !slices.Equal(r.Extensions.MPLS, []icmpext.Label{{Label: 16, Bottom: true, TTL: 1}}) || r.Unreadable != "" {
				t.Errorf("%v, length field %d: %+v", w, length, r)
			}
		}
	}
}

func TestNameIsReadWholeOrReported(t *testing.T) {
	t.Parallel()
	next := object(classNode, named, nameField("next")...)
	for _, name := range []string{"eth", strings.Repeat("n", 63)} {
		e := scripted(t, sending(object(classInterface, named, nameField(name)...), next)).wantSound(plainWay).Hops[0].Responders[0].Extensions
		if e.Incoming.Name.String() != name || e.Node.Name.String() != "next" {
			t.Errorf("%q, which fills its field: %+v", name, e)
		}
	}
	for _, length := range []byte{0, 12, 64, 255} {
		field := nameField("swp1234")
		field[0] = length
		r := scripted(t, sending(object(classInterface, named, field...), next)).wantSound(plainWay).Hops[0].Responders[0]
		if r.Unreadable == "" || !r.Extensions.Incoming.IsZero() || r.Extensions.Node.Name.String() != "next" {
			t.Errorf("length byte %d: %+v", length, r)
		}
	}
}

func TestDataAfterAPROBEObjectIsNotAnObject(t *testing.T) {
	t.Parallel()
	// The data would read as a second query, about another interface.
	query := append([]byte{0x20, 0, 0, 0}, object(3, 1, []byte("swp1")...)...)
	be.PutUint16(query[2:], icmpext.Checksum(query))
	message := slices.Concat([]byte{42, 0, 0, 0, 0, 7, 1, 1}, query, object(3, 2, 0, 0, 0, 99))
	from := packet(slices.Concat([]byte{0x45}, make([]byte, 11), netip.MustParseAddr(target4).AsSlice(), make([]byte, 4)))
	request := from.back([]byte{10, 1, 0, 1}, 1, message, 2)
	out, err := exec.CommandContext(t.Context(), labtest.Program, "decode", "--format=json", "--hex", fmt.Sprintf("%x", []byte(request))).Output()
	if err != nil || !bytes.Contains(out, []byte(`"name":"swp1"`)) || bytes.Contains(out, []byte(`"index"`)) || !bytes.Contains(out, []byte(`"problems":[]`)) {
		t.Errorf("%v: %s", err, out)
	}
}

// drawn returns the text that Graphviz draws for a graph, with its tooltips.
func drawn(t *testing.T, dot string) string {
	t.Helper()
	testenv.NeedProgram(t, "dot")
	cmd := exec.CommandContext(t.Context(), "dot", "-Tsvg")
	cmd.Stdin, cmd.Stderr = strings.NewReader(dot), t.Output()
	svg, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, dot)
	}
	var text strings.Builder
	for decoder := xml.NewDecoder(bytes.NewReader(svg)); ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			return text.String()
		} else if err != nil {
			t.Fatal(err)
		}
		switch token := token.(type) {
		case xml.CharData:
			text.Write(token)
		case xml.StartElement:
			for _, attribute := range token.Attr {
				if attribute.Name.Local == "title" {
					text.WriteString(attribute.Value)
				}
			}
		}
	}
}

func TestHostileNamesStayText(t *testing.T) {
	t.Parallel()
	for name, shown := range map[string]string{
		"\x1b[2J\x1b]0;x\x07\r\n": `\x1b[2J\x1b]0;x\a\r\n`,
		"\u009b31m\u202e":         `\u009b31m\u202e`,
		"<script>&lt;":            "<script>&lt;",
		`"];x[label="\N`:          `"];x[label="\\N`,
		"=1+1":                    "=1+1",
	} {
		// The second hop refuses, so that the name is in a finding too.
		b := scripted(t, func(p packet) []packet {
			reply := p.extended(p.words(), object(classNode, named, nameField(name)...), object(classInterface, outgoing|named, nameField(name)...))
			if p.ttl() > 1 {
				copy(reply.transport(), []byte{3, 13})
				reply = p.back(p.router(), 1, reply.transport(), 2)
			}
			return []packet{reply}
		})
		text, every, graph := b.run(plainWay).Stdout, b.run(plainWay, "-e").Stdout, b.run(plainWay, "--multipath").Stdout
		json, dot := b.run(plainWay, "--format=json").Stdout, b.run(plainWay, "--multipath", "--format=dot").Stdout
		for _, out := range []string{text, every, graph, json, dot} {
			if strings.ContainsFunc(out, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
				t.Errorf("%q: a terminal would act on %q", name, out)
			}
		}
		for _, out := range []string{text, every, graph, drawn(t, dot)} {
			if !strings.Contains(out, shown) {
				t.Errorf("want %s in:\n%s", shown, out)
			}
		}
		if got := decode(t, json).Hops[0].Responders[0].Extensions.Node.Name.String(); got != name || !strings.Contains(text, "! stops at "+shown) {
			t.Errorf("%q is %q in JSON, and the text is:\n%s", name, got, text)
		}
	}
}

func TestExtensionsAreInEveryFormat(t *testing.T) {
	t.Parallel()
	b := scripted(t, routers(func(p packet) []packet {
		return []packet{p.extended(p.words(),
			object(classNode, named, nameField(fmt.Sprint("leaf-", p.ttl()))...),
			object(classInterface, named, nameField(fmt.Sprint("in", p.ttl()))...),
			object(classInterface, outgoing|named, nameField(fmt.Sprint("out", p.ttl()))...),
			object(classInterface, nextHop|addressed, 0, 1, 0, 0, 10, 7, 7, 7),
			object(classMPLS, 1, 0x18, 0x96, 0x01, 1),
			object(9, 1, 0xca, 0xfe, 0xf0, 0x0d))}
	}))
	for format, out := range map[string]string{
		"text": b.run(plainWay).Stdout, "-e": b.run(plainWay, "-e").Stdout, "json": b.run(plainWay, "--format=json").Stdout,
		"multipath -e": b.run(plainWay, "--multipath", "-e").Stdout,
		"dot":          drawn(t, b.run(plainWay, "--multipath", "--format=dot").Stdout),
	} {
		for _, want := range []string{"leaf-2", "in2", "out2", "10.7.7.7", "100704", "cafef00d"} {
			if !strings.Contains(out, want) {
				t.Errorf("%s lacks %s:\n%s", format, want, out)
			}
		}
	}
}
