package lab

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"
	"golang.org/x/text/encoding/unicode"
)

const office = `tiers = [["r1"], ["r2"]]

[[node]]
name = "r2"
plain = true
routes = ["default via 10.3.0.1"]
`

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want, err := Parse([]byte(office))
	if err != nil {
		t.Fatal(err)
	}
	if r2 := want.Nodes[2]; len(want.Nodes) != 4 || !r2.Router || !r2.Plain || len(r2.Routes) != 3 {
		t.Fatalf("r2 should add its settings to the router of the tiers: %+v", want.Nodes)
	}
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(office)
	for _, text := range []string{"\ufeff" + office, wide, strings.ReplaceAll(office, "\n", " \r\n"), strings.ReplaceAll(office, "name ", "Name\u00a0")} {
		file := filepath.Join(t.TempDir(), "office.toml")
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		if got, err := Load(file); err != nil || !cmp.Equal(got, want) {
			t.Errorf("%q: %v\n%s", text, err, cmp.Diff(want, got))
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	repeat := func(n int, format string) string {
		var b strings.Builder
		for i := range n {
			fmt.Fprintf(&b, format, i)
		}
		return b.String()
	}
	const two = "node = [{name = 'a'}, {name = 'b'}]\n"
	for _, c := range [][2]string{
		{"", "no nodes"},
		{"about = 'x'\ntier = 1", `line 2: unknown key "tier": expected one of about,`},
		{"[[node]]\nname = 'a'\ntiers = []", `line 3: unknown key "tiers": expected one of name,`},
		{"link = [{c = 1}]", `unknown key "c"`},
		{"[serve]\nx = 1", `"serve" takes a value`},
		{"\n[[node]]\nrouter = 'yes'", "line 3: expected true or false, and found a TOML string"},
		{"about = 'x", "line 1: "},
		{"about = '\xe9'", "save it as UTF-8"},
		{"node = [{name = 'a'}, {name = 'a'}]", `two nodes are called "a"`},
		{"node = [{name = 'a b'}]", "expected a name"},
		{"node = [{name = 'a', routes = ['10.0.0.0/8 by 10.1.0.1']}]", "expected \"PREFIX via"},
		{"node = [{name = 'a', sysctls = ['../vm/swappiness=1']}]", "expected a network setting"},
		{two + "link = [{a = 'a eth0', b = 'c eth0'}]", `no node is called "c"`},
		{two + "link = [{a = 'a eth0'}]", `in both "a" and "b"`},
		{two + "link = [{a = 'a eth0', b = 'a eth0'}]", "a already has an interface called eth0"},
		{two + "link = [{a = 'a eth0 10.0.0.256/24', b = 'b eth0'}]", `"10.0.0.256/24" is not an IP address`},
		{two + "link = [{a = 'a eth0', b = 'b eth0', mtu = 1}]", "from 68 to 65535"},
		{"tiers = [['b', 'c']]", "one router"},
		{"tiers = [['b'], [], ['c']]", "tier 2 is empty"},
		{"tiers = [['a']]", "other names"},
		{"tiers = [['b']]\ngone = ['x']", `is called "x"`},
		{"tiers = [['b'], [" + repeat(127, "'m%d',") + "], ['e']]", "254 cables between them; the limit is 253"},
		{repeat(257, "[[node]]\nname = 'n%d'\n"), "the limit is 256"},
		{repeat(25_000, "k%d=1\n"), `line 1: unknown key "k0"`},
		{strings.Repeat("node.", 50_000) + "a = 1", `unknown key "node"`},
		{"tiers = " + strings.Repeat("[", 200_000), "line 1: "},
	} {
		if _, err := Parse([]byte(c[0])); err == nil || !strings.Contains(err.Error(), c[1]) || len(err.Error()) > 300 {
			t.Errorf("%.80q: got %.400v, want %q", c[0], err, c[1])
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(office)
	for _, name := range Names() {
		text, _ := networks.ReadFile("networks/" + name + ".toml")
		f.Add(string(text))
	}
	f.Fuzz(func(t *testing.T, text string) {
		if n, err := Parse([]byte(text)); err == nil && (len(n.Nodes) == 0 || len(n.Nodes) > maxNodes) {
			t.Errorf("accepted %d nodes", len(n.Nodes))
		}
	})
}
