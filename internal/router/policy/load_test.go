package policy

import (
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"
)

func load(t *testing.T, content string) (*Policy, error) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "c.toml")
	if err := os.WriteFile(file, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	p, err := Load(file)
	if p != nil {
		p.folder = ""
	}
	return p, err
}

func TestBadFileNamesLineKeyAndExpectation(t *testing.T) {
	for content, want := range map[string]string{
		"[[rule]]\nfrom = ['10.0.0.0/8']\nrevael = []": `c.toml:3: "rule.revael": unknown key; expected one of fields, from,`,
		"\n[[rule]]\nreveal = ['node']":                `:2: "rule.from": expected in every rule`,
		"[[rule]]\nfrom = '10.0.0.0/8'":                `:2: "rule.from": expected a list`,
		"[[rule]]\nfrom = ['10.0.0.1/8']":              `host bits set; expected "10.0.0.0/8"`,
		"[[rule]]\nfrom = ['10.0.0.0/33']":             `expected a prefix such as`,
		"[[rule]]\nreveal = ['all']":                   `:2: "rule.reveal": expected any of ["incoming"`,
		"[[rule]]\ninterfaces = ['swp[']":              `expected a name or a pattern`,
		"[[rule]]\ntoken_file = 'none.key'":            `:2: "rule.token_file": cannot read the key`,
		"[rule]\nfrom = []":                            `:1: "rule": expected [[rule]]`,
		"[limits]\nerrors_per_second = 0":              `:2: "limits.errors_per_second": expected a whole number from 1`,
		"[probe]\nenabled = 'yes'":                     `:2: "probe.enabled": expected true or false`,
		"[wire]\nmultipath_class = 2":                  `:2: "wire.multipath_class": the multipath and underlay classes`,
		"[wire]\nmax_quote = 64":                       `:2: "wire.max_quote": expected a number of bytes from 128 to 1232`,
		"[[rule]]\nhide = 'mgmt*'":                     `:2: "rule.hide": expected a list`,
		"[nodes]":                                      `:1: "nodes": unknown key`,
		"[node]\nname = leaf":                          `:2: expected valid TOML in "name = leaf"`,
		"[node]\nname = 'a'\nname = 'b'":               `:3: expected valid TOML`,
		strings.Repeat("#", maxFile+1):                 "over the limit",
	} {
		if _, err := load(t, content); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q\n got %v\nwant %s", content, err, want)
		}
	}
}

func TestLimitsInsideAFile(t *testing.T) {
	var keys strings.Builder
	for i := range 90_000 {
		fmt.Fprintf(&keys, "k%d=1\n", i)
	}
	inline := "{" + strings.ReplaceAll(keys.String(), "\n", ",") + "z=1}"
	for content, want := range map[string]string{
		keys.String():                                                        `:1001: "k1000": over the limit of 1000 keys`,
		"node = " + inline:                                                   "over the limit of 1000 keys",
		"node = [[" + inline + "]]":                                          "expected a list of words",
		strings.Repeat("[[rule]]\n", 100_000):                                "over the limit of 1000 keys",
		"rule = [" + strings.Repeat("{},", 300_000) + "]":                    "over the limit of 1000 keys",
		strings.Repeat("a.", 400_000) + "a=1":                                "over the limit of 8 parts",
		"[" + strings.Repeat("a.", 400_000) + "a]":                           "over the limit of 8 parts",
		"a=" + strings.Repeat("{a=", 5000) + "1" + strings.Repeat("}", 5000): "over the limit of 8 tables",
		"a=" + strings.Repeat("[", 900_000):                                  "expected valid TOML",
		"[[rule]]\ninterfaces = [" + strings.Repeat("'a',", 200_000) + "]":   "over the limit of 10000 items",
		"[node]\nname = '" + strings.Repeat("n", 900_000) + "'":              "over the limit of 4096 bytes",
		strings.Repeat("k", 900_000) + "=1":                                  "over the limit of 4096 bytes",
		"[[rule]]\nfrom = ['" + strings.Repeat("1", 4000) + "']":             "expected a prefix",
		"[[rule]]\ntoken_file = '" + os.Args[0] + "'":                        "over the limit of 4096 bytes",
	} {
		if _, err := load(t, content); err == nil || !strings.Contains(err.Error(), want) || len(err.Error()) > 1500 {
			t.Errorf("%.60q\n got %.2000v\nwant %s", content, err, want)
		}
	}
}

const clean = "[[rule]]\nfrom = ['10.1.0.0/16', '10.0.0.0/8']\nreveal = ['node', 'next-hop']\n"

func TestFilesAsPeopleSaveThem(t *testing.T) {
	want, err := load(t, clean)
	rule := Rule{Line: 1, From: Prefixes{netip.MustParsePrefix("10.0.0.0/8")}, Reveal: Node | NextHop, Fields: Index | Address | Name | MTU}
	if err != nil || !reflect.DeepEqual(want.Rules, []Rule{rule}) {
		t.Fatalf("%+v, %v", want, err)
	}
	var wide []byte
	for _, unit := range utf16.Encode([]rune(clean)) {
		wide = append(wide, byte(unit), byte(unit>>8))
	}
	for _, content := range []string{
		"\uFEFF" + clean, strings.ReplaceAll(clean, "\n", "\r\n"), string(wide), "\xFF\xFE" + string(wide),
		strings.ReplaceAll(clean, "'node'", "' Node '"),
		"rule = [{from = ['10.0.0.0/8'], reveal = ['node', 'next-hop']}]",
	} {
		if got, err := load(t, content); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%q: %+v, %v", content, got, err)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add([]byte(clean + "[probe]\nenabled = true\nby_name = ['::/0']\n[limits]\nerrors_per_second = 1_0\n"))
	f.Add([]byte("rule = [{from = ['10.0.0.1'], fields = ['mtu']}]\nnode = {name = 'a'}\nwire.layout = 2007"))
	f.Fuzz(func(t *testing.T, text []byte) {
		if strings.Contains(string(text), "token") {
			return // it would open files
		}
		if _, err := parse(text, ""); err != nil && (err.Error()[0] < '1' || err.Error()[0] > '9') {
			t.Errorf("no line in %q", err)
		}
	})
}
