package formats_test

import (
	"encoding/csv"
	"encoding/json"
	"slices"
	"strings"
	"testing"
	"unicode"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/trace"
)

func TestHostileNamesStayText(t *testing.T) {
	t.Parallel()
	routers := []struct{ node, name, shown string }{
		{"b", `<script>document.title="x"</script>`, `<script>document.title="x"</script>`},
		{"c", "=1+1", "=1+1"},
		{"d", `x;@SUM(1),"]}&lt;</svg><img src=x>`, `x;@SUM(1),"]}&lt;</svg><img src=x>`},
		{"e", "\x1b[2J\r\n\u009b31m\u202e\\", `\x1b[2J\r\n\u009b31m\u202e\\`},
	}
	network := labtest.Load(t, "diamond")
	l := labtest.Start(t, network)
	before := save(t, "before.json", l.Run("a", labtest.Program, "trace", "-n", "--multipath", "--format", "json", "10.2.0.2").Stdout)
	l.Sh("c", "ip link set swp1 name '-<b>+1'")
	for _, r := range routers {
		l.Do(r.node, func() error { return unix.Sethostname([]byte(r.name)) })
		l.Serve(r.node, network.Serve)
	}
	// The last router's name then goes into a finding too.
	l.Sh("e", "ip route add 10.2.0.2 via 10.2.0.9; ip neigh add 10.2.0.9 dev swp3 nud failed")
	printed := map[string]string{}
	for _, format := range formats {
		printed[format] = l.Run("a", labtest.Program, "trace", "-n", "--multipath", "--format", format, "10.2.0.2").Stdout
	}
	printed["diff"] = run(t, printed["json"], labtest.Program, "diff", before, "-").Stdout
	printed["diff json"] = run(t, printed["json"], labtest.Program, "diff", "--format", "json", before, "-").Stdout
	printed["show"] = show(t, printed["json"], "text")
	for format, text := range printed {
		if text == "" || strings.ContainsFunc(text, func(r rune) bool { return r != '\n' && !unicode.IsPrint(r) }) {
			t.Errorf("%s is empty or has a control character: %q", format, text)
		}
	}

	var result trace.Result
	must(t, json.Unmarshal([]byte(printed["json"]), &result))
	graphviz, elements := drawn(t, printed["dot"])
	if elements["script"]+elements["img"]+elements["b"] > 0 {
		t.Errorf("Graphviz drew %v", elements)
	}
	b := newBrowser(t)
	b.open(printed["html"])
	b.expect(`all("script, img, .replies b, svg b").length + document.title`, "0Path to 10.2.0.2 · whichhop")
	b.expect(`all(".findings li")[0].innerText.includes(`+quote(routers[3].shown)+`)`, "true")
	b.expect(wires+`.includes("=1+1 -<b>+1")`, "true")
	b.expect(clashes, "")
	var cells []string
	for _, row := range table(t, printed["csv"]) {
		cells = append(cells, strings.ReplaceAll(row["node_name"], "'", ""))
	}
	for _, r := range routers {
		if !slices.ContainsFunc(result.Graph.Nodes, func(n trace.Node) bool { return n.Name == r.name }) {
			t.Errorf("JSON lacks %q", r.name)
		}
		for format, text := range map[string]string{
			"text": printed["text"], "show": printed["show"], "diff": printed["diff"], "dot": graphviz, "csv": strings.Join(cells, "\n"),
			"drawing": b.eval(`String(all(".box text").map(e => e.textContent))`), "details": b.eval(`String(all("h3").map(e => e.innerText))`),
		} {
			if !strings.Contains(text, r.shown) {
				t.Errorf("%s lacks %s:\n%s", format, r.shown, text)
			}
		}
	}

	for _, separator := range ",;" {
		reader := csv.NewReader(strings.NewReader(printed["csv"]))
		reader.Comma, reader.LazyQuotes, reader.FieldsPerRecord = separator, true, -1
		records, err := reader.ReadAll()
		must(t, err)
		for _, cell := range slices.Concat(records...) {
			if strings.IndexAny(strings.TrimSpace(cell), "=+-@") == 0 {
				t.Errorf("split at %q, a spreadsheet would evaluate %q", separator, cell)
			}
		}
	}
}
