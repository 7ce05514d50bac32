package formats_test

import (
	"encoding/json"
	"fmt"
	"html"
	"net/netip"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/input/saved"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/trace"
)

var namesAndAddresses = regexp.MustCompile(`"(?:name|address|next_hop|message)":"([^"]+)"`)

func TestReleasedTracesOpenWhole(t *testing.T) {
	t.Parallel()
	files, err := filepath.Glob("testdata/*/[^w]*.json") // watches have a test of their own
	if err != nil || len(files) != 14 {
		t.Fatal(files, err)
	}
	for _, file := range files {
		text := read(t, file)
		var again strings.Builder
		for one, err := range saved.Read(strings.NewReader(text)) {
			must(t, err)
			must(t, report.JSON(&again, one.Result))
		}
		if diff := cmp.Diff(text, again.String()); diff != "" {
			t.Errorf("%s lost something on its way through trace.Result: %s", file, diff)
		}
		for _, format := range formats {
			shown := strings.Join(strings.Fields(show(t, text, format)), " ")
			for _, match := range namesAndAddresses.FindAllStringSubmatch(text, -1) {
				if !strings.Contains(shown, match[1]) {
					t.Errorf("%s as %s lacks %q", file, format, match[1])
				}
			}
		}
		if out := run(t, text, labtest.Program, "diff", file, "-"); out.Status != 0 {
			t.Errorf("%s differs from itself: %+v", file, out)
		}
	}
}

// filler gives every field beneath a value a mark of its own, so that a field
// added to the extensions later is missed by no format.
type filler struct{ marks []string }

func (f *filler) fill(v reflect.Value) {
	n := len(f.marks) + 101
	var mark string
	switch p := v.Addr().Interface().(type) {
	case *icmpext.Name:
		mark = fmt.Sprint("name", n)
		*p = icmpext.NameOf(mark)
	case *string:
		mark = fmt.Sprint("text", n)
		*p = mark
	case *netip.Addr:
		mark = fmt.Sprint("198.51.100.", n)
		*p = netip.MustParseAddr(mark)
	case *icmpext.Hex:
		*p, mark = icmpext.Hex{0xca, 0xfe, 0xf0, 0x0d}, "cafef00d"
	case *icmpext.State:
		*p, mark = icmpext.StateStale, "stale"
	case *bool:
		*p, mark = true, "bottom"
	case *uint8, *uint16, *uint32:
		v.SetUint(uint64(n))
		mark = fmt.Sprint(n)
	default:
		if v.Kind() == reflect.Slice {
			v.Set(reflect.MakeSlice(v.Type(), 1, 1))
			f.fill(v.Index(0))
			return
		}
		for _, field := range v.Fields() {
			f.fill(field)
		}
		return
	}
	f.marks = append(f.marks, mark)
}

func TestEveryFieldIsInEveryFormat(t *testing.T) {
	t.Parallel()
	r := trace.Responder{Address: netip.MustParseAddr("192.0.2.1"), RTTMillis: []float64{1}, ICMP: &trace.ICMPHeader{Type: 11}}
	var f filler
	for _, v := range []reflect.Value{reflect.ValueOf(&r.Extensions), reflect.ValueOf(&r.AS), reflect.ValueOf(&r.Place), reflect.ValueOf(&r.Unreadable)} {
		f.fill(v.Elem())
	}
	tooBig := trace.Responder{Address: netip.MustParseAddr("192.0.2.77"), RTTMillis: []float64{1}, ICMP: &trace.ICMPHeader{Type: 3, Code: 4, MTU: 1400}}
	text, err := json.Marshal(trace.Result{
		Schema: 1, Protocol: trace.UDP, Target: trace.Target{Address: netip.MustParseAddr("192.0.2.9")},
		Hops: []trace.Hop{{TTL: 1, Sent: 1, Responders: []trace.Responder{r}, MTU: 1400, TooBig: &tooBig}},
	})
	must(t, err)
	for _, format := range formats {
		shown := show(t, string(text), format)
		switch format {
		case "dot":
			shown, _ = drawn(t, shown)
		case "html":
			_, body, _ := strings.Cut(shown, "<body>")
			shown = html.UnescapeString(regexp.MustCompile(`<[^>]*>`).ReplaceAllString(body, " "))
		}
		for _, mark := range append(f.marks, "192.0.2.77", "1400") {
			if !regexp.MustCompile(`(\b|AS)` + regexp.QuoteMeta(mark) + `\b`).MatchString(shown) {
				t.Errorf("%s lacks %s:\n%s", format, mark, shown)
			}
		}
	}
}

func TestWhenAndFromWhere(t *testing.T) {
	t.Parallel()
	stamped := func(time, name string) string {
		return strings.Replace(read(t, released+"tcp.json"), `"reached"`, `"started":"`+time+`","source":{"name":"`+name+`","address":"192.0.2.7"},"reached"`, 1)
	}
	monday, friday := stamped("2026-01-05T10:00:00+01:00", "noc-1"), stamped("2026-01-09T09:30:00Z", "noc-2")
	const want = "from noc-1 (192.0.2.7) at 2026-01-05 09:00:00 UTC"
	for format, want := range map[string]string{"text": want, "html": want, "dot": want, "csv": "2026-01-05T09:00:00.000Z,noc-1,192.0.2.7"} {
		if got := show(t, monday, format); !strings.Contains(got, want) {
			t.Errorf("%s lacks %q:\n%s", format, want, got)
		}
	}
	old := save(t, "monday.json", monday)
	for format, want := range map[string]string{
		"text": "no change\n    old: " + want + "\n    new: from noc-2 (192.0.2.7) at 2026-01-09 09:30:00 UTC\n",
		"json": `"new":{"started":"2026-01-09T09:30:00Z","source":{"name":"noc-2","address":"192.0.2.7"}}`,
	} {
		if got := output(t, friday, labtest.Program, "diff", "--format", format, old, "-"); !strings.Contains(got, want) {
			t.Errorf("diff as %s: %s", format, got)
		}
	}
}

func TestShowReadsWhatJqWrites(t *testing.T) {
	t.Parallel()
	text := read(t, released+"clos.json")
	for _, args := range [][]string{{"."}, {"--slurp", "."}, {"--sort-keys", "--tab", "."}, {"-j", "-c", "."}} {
		if diff := cmp.Diff(show(t, text, "csv"), show(t, output(t, text, "jq", args...), "csv")); diff != "" {
			t.Errorf("jq %v: %s", args, diff)
		}
	}
}

func TestShowKeepsKeysOfLaterVersions(t *testing.T) {
	t.Parallel()
	text := strings.Replace(read(t, released+"overlay.json"), `"sent":`, `"colour":"\u009b","sent":`, 1)
	if got := show(t, text, "json"); got != text {
		t.Errorf("got %s", got)
	}
	if out := run(t, text+text, labtest.Program, "show", "-"); out.Status != 0 || strings.Count(out.Stderr, `"colour"`) != 1 {
		t.Errorf("%+v", out)
	}
}

func TestCSVOfLiveTraces(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, labtest.Load(t, "overlay"))
	list := save(t, "targets", "10.2.0.2\n10.3.0.2\n")
	for _, args := range [][]string{{"10.2.0.2", "10.3.0.2"}, {"--targets", list}} {
		rows := map[string]string{}
		out := l.Run("a", labtest.Program, append([]string{"trace", "-n", "-q1", "-m3", "--format", "csv"}, args...)...)
		for _, r := range table(t, out.Stdout) {
			rows[r["target"]+" "+r["ttl"]] = strings.Join([]string{r["node_name"], r["outgoing_name"], r["underlay_node_name"], r["underlay_next_hop_address"], r["replies"]}, ",")
		}
		want := map[string]string{}
		for _, target := range []string{"10.2.0.2", "10.3.0.2"} {
			want[target+" 1"], want[target+" 2"], want[target+" 3"] = "head,vx0,,,1", "head,,u1,192.0.2.6,1", "head,,,,1"
		}
		if diff := cmp.Diff(want, rows); diff != "" {
			t.Errorf("%v: %s%s", args, diff, out.Stderr)
		}
	}
}

func TestDOTOfOneFlow(t *testing.T) {
	t.Parallel()
	l := labtest.Start(t, labtest.Load(t, "overlay"))
	text, elements := drawn(t, l.Run("a", labtest.Program, "trace", "-n", "-q1", "--format", "dot", "10.2.0.2").Stdout)
	if elements["path"] != 5 || !strings.Contains(text, "underlay u1 (192.0.2.2)") {
		t.Errorf("expected five links, through u1: %v\n%s", elements, text)
	}
}

func TestPageLimit(t *testing.T) {
	t.Parallel()
	out := run(t, strings.Repeat(read(t, released+"broken-overlay.json"), report.MaxPageTraces+1), labtest.Program, "show", "--format", "html", "-")
	if out.Status != 2 || !strings.Contains(out.Stderr, "holds 500 traces") ||
		strings.Count(out.Stdout, "<section") != report.MaxPageTraces || !strings.HasSuffix(out.Stdout, "</html>\n") {
		t.Errorf("status %d: %s", out.Status, out.Stderr)
	}
}

func TestWrongCalls(t *testing.T) {
	t.Parallel()
	good := released + "tcp.json"
	for want, args := range map[string][]string{
		"name a file":                       {"show"},
		"no such file":                      {"show", "absent.json"},
		"is a directory":                    {"show", "testdata"},
		"standard input: it holds no trace": {"show", "-"},
		"name two files":                    {"diff", good},
		"only one of the two":               {"diff", "-", "-"},
		"bad.json: line 2: expected":        {"diff", good, save(t, "bad.json", "\ntrace to 10.2.0.2")},
	} {
		if out := run(t, "", labtest.Program, args...); out.Status != 2 || out.Stdout != "" || !strings.Contains(out.Stderr, want) {
			t.Errorf("%v: %+v", args, out)
		}
	}
}

func TestReleasedWatchesAreShownAsWatches(t *testing.T) {
	t.Parallel()
	for file, verdict := range map[string]string{
		"watch": "no loss in 5 rounds", "watch-dead-branch": "50.0% loss in 12 rounds", "watch-broken-overlay": "not reached in 4 rounds",
	} {
		text := read(t, "testdata/8ef9c9a/"+file+".json")
		for _, format := range formats {
			shown := strings.Join(strings.Fields(show(t, text, format)), " ")
			wants := []string{"2026-12-19", verdict}
			switch format {
			case "json":
				wants = []string{strings.TrimSpace(text)}
			case "csv":
				wants = []string{"2026-12-19", ",mean_ms,", ",10.1.0.2,"}
			default:
				for _, match := range namesAndAddresses.FindAllStringSubmatch(text, -1) {
					wants = append(wants, match[1])
				}
			}
			for _, want := range wants {
				if !strings.Contains(shown, want) {
					t.Errorf("%s as %s lacks %q", file, format, want)
				}
			}
		}
	}
	saved := read(t, "testdata/8ef9c9a/watch.json")
	if shown := show(t, saved, "text"); strings.Contains(shown, "*") || strings.Count(shown, " 0% ") != 4 {
		t.Errorf("a watch that lost nothing:\n%s", shown)
	}
	if night := strings.ReplaceAll(saved, `"sent":5,"received":5`, `"sent":500000,"received":500000`); !strings.Contains(show(t, night, "text"), "500k") {
		t.Error("a long watch is not shown")
	}
	if out := run(t, saved+read(t, released+"tcp.json"), labtest.Program, "show", "--csv", "-"); out.Status != 2 || !strings.Contains(out.Stderr, "different columns") {
		t.Errorf("%+v", out)
	}
}
