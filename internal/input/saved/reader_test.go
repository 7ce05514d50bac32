package saved_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode"

	utf "golang.org/x/text/encoding/unicode"

	"github.com/whichhop/whichhop/internal/input/saved"
	"github.com/whichhop/whichhop/internal/view/pathdiff"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/internal/view/watch"
)

const one = `{"schema":1,"target":{"name":"é}\"{","address":"10.0.0.9"},"protocol":"udp","reached":false,"probes_sent":1,` +
	`"hops":[{"ttl":1,"sent":1,"responders":[{"address":"10.0.0.1","rtt_ms":[0.5]}]}]}`

func readAll(r io.Reader) (traces []saved.Trace, err error) {
	for t, err := range saved.Read(r) {
		if err != nil {
			return traces, err
		}
		traces = append(traces, t)
	}
	return traces, nil
}

func TestEncodings(t *testing.T) {
	var pretty bytes.Buffer
	if err := json.Indent(&pretty, []byte(one), "", "  "); err != nil {
		t.Fatal(err)
	}
	windows := strings.ReplaceAll(pretty.String()+"\n\n"+one+"\n", "\n", "\r\n")
	texts := []string{one + one, windows, "[" + one + ",\n" + one + "]", "\ufeff" + one + "\n\ufeff" + one}
	for _, order := range []utf.Endianness{utf.LittleEndian, utf.BigEndian} {
		for _, mark := range []utf.BOMPolicy{utf.UseBOM, utf.IgnoreBOM} {
			text, err := utf.UTF16(order, mark).NewEncoder().String(windows)
			if err != nil {
				t.Fatal(err)
			}
			texts = append(texts, text)
		}
	}
	for _, text := range texts {
		if traces, err := readAll(strings.NewReader(text)); err != nil || len(traces) != 2 || traces[1].Target.Name != `é}"{` {
			t.Errorf("%q: %d traces, %v", text, len(traces), err)
		}
	}
}

func TestErrorsNameTheLineAndTheCause(t *testing.T) {
	with := func(old, text string) string { return strings.Replace(one, old, text, 1) }
	graph := func(nodes, links string) string {
		return with(`"hops"`, `"graph":{"nodes":[`+nodes+`],"links":[`+links+`]},"hops"`)
	}
	for text, want := range map[string]string{
		" \n":                                    "it holds no trace",
		one + "\n" + one[:60]:                    "line 2: the trace that starts here is cut short",
		one[:20] + "\n" + one:                    "line 1: the trace that starts here is cut short",
		"[" + one:                                "the list of traces is cut short",
		one + "\nwhichhop: oh":                   "line 2: expected the output",
		`{"schema":1,"frame":2}`:                 "this is not a trace",
		with(`"hops"`, "\n\n,\"hops\""):          "line 3: invalid character ','",
		with(`"ttl":1`, "\n\"ttl\":\"1\""):       `line 2: "hops.ttl" cannot be a JSON string`,
		with(`"schema":1`, `"schema":2`):         "from a later whichhop",
		with("é", "\xe9"):                        "save it as UTF-8",
		with("udp", `\u001b`):                    `"protocol" is "\x1b"`,
		with(`"ttl":1`, `"ttl":256`):             `"ttl" 256`,
		with(`"sent":1`, `"sent":9999999999`):    `"sent" 9999999999`,
		with("10.0.0.1", "10.0.0"):               `"10.0.0"`,
		with("0.5", "0.5,null"):                  `"rtt_ms" holds null`,
		with(`"hops"`, `"findings":[{}],"hops"`): `no "message"`,
		with("10.0.0.1", ""):                     `has no "address"`,
		graph(`{"id":"a [","ttl":1}`, ""):        `"id" "a ["`,
		graph(`{"id":"n1","ttl":1}`, ""):         "lacks an address",
		graph("", `{"from":"n2"}`):               `a link goes from "n2"`,
	} {
		if _, err := readAll(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s\n got %v\nwant %s", text, err, want)
		}
	}
}

func TestTimesAsOtherToolsWriteThem(t *testing.T) {
	for _, started := range []string{"2026-01-02 03:04:05Z", "2026-01-02T08:34:05+0530", "2026-01-01 22:04:05.000-05:00"} {
		got, err := saved.Parse([]byte(`{"started": "` + started + `",` + one[1:]))
		if err != nil || !got.Started.Equal(time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC)) {
			t.Errorf("%s: %v, %v", started, got.Started, err)
		}
	}
}

func TestNeighbourStateAsIPPrintsIt(t *testing.T) {
	got, err := saved.Parse([]byte(strings.Replace(one, `"rtt_ms"`, `"extensions":{"multipath":{"total":1,"members":[{"state":"STALE "}]}},"rtt_ms"`, 1)))
	if err != nil || got.Hops[0].Responders[0].Extensions.Multipath.Members[0].State.String() != "stale" {
		t.Errorf("%+v, %v", got.Hops, err)
	}
}

type endless struct{}

func (endless) Read(b []byte) (int, error) { return copy(b, bytes.Repeat([]byte(" "), len(b))), nil }

func TestEndlessInputIsRefused(t *testing.T) {
	if _, err := readAll(io.MultiReader(strings.NewReader("{"), endless{})); err == nil || !strings.Contains(err.Error(), "limit of 16 MiB") {
		t.Error(err)
	}
}

func TestAbsurdCountsAreRefusedBeforeDecoding(t *testing.T) {
	const responder = `{"hops":[{"responders":[{`
	for _, c := range [][3]string{
		{`{"hops":[`, "{},", "20000 hops"},
		{`{"hops":[{"Responders":[`, "null,", "20000 hops"},
		{`{"graph":{"links":[`, "{},", "20000 hops"},
		{responder + `"rtt_ms":[`, "1,", "400000 round trips"},
		{responder + `"extensions":{"multipath":{"members":[`, "{},", "400000 round trips, listed paths"},
		{`{"x":`, "[", "32 levels"},
		{`{`, `"":1,`, "2000000 values"},
	} {
		// The text never closes, so only a refusal on the way can name the limit.
		if _, err := readAll(strings.NewReader(c[0] + strings.Repeat(c[1], 2_100_000))); err == nil || !strings.Contains(err.Error(), "limit of "+c[2]) {
			t.Errorf("%s%s...: %v", c[0], c[1], err)
		}
	}
}

func TestOtherKindsAreNamed(t *testing.T) {
	kinds := map[string]string{`{"report":{"mtr":{},"hubs":[]}}`: "mtr", `{"schema":1,"faults":[]}`: "whichhop locate"}
	for _, command := range []string{"decode", "diff", "doctor", "explain", "probe"} {
		text, err := os.ReadFile("../../../test/formats/testdata/8ef9c9a/other/" + command + ".json")
		if err != nil {
			t.Fatal(err)
		}
		kinds[string(text)] = "whichhop " + command
	}
	for text, want := range kinds {
		if _, err := readAll(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: %v", text, err)
		}
	}
}

// FuzzRead holds that whatever the reader accepts prints harmlessly in every
// format, and does not differ from itself.
func FuzzRead(f *testing.F) {
	f.Add([]byte(one))
	files, _ := filepath.Glob("../../../test/formats/testdata/*/*.json") // the pattern is valid
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			f.Fatal(err)
		}
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var out bytes.Buffer
		traces, err := readAll(bytes.NewReader(data))
		if err != nil {
			out.WriteString(err.Error())
		}
		for _, s := range traces {
			text := report.Trace{Out: &out, Target: s.Target, Every: true}
			errs := []error{
				report.JSON(&out, s.JSON), report.NewCSV(&out).Write(s.Result), report.DOT(&out, report.Finished{Result: s.Result}),
				report.HTML(&out, []report.Finished{{Result: s.Result}}), text.SavedHeader(s.Result), text.Summary(s.Result, false),
				report.Diff(&out, pathdiff.Compare(traces[0].Result, s.Result), false),
			}
			for _, hop := range s.Hops {
				errs = append(errs, text.Hop(hop))
			}
			if r, err := watch.Load(s.JSON); s.Watch && err == nil {
				errs = append(errs, r.WriteText(&out, true), r.WriteCSV(&out, true), report.HTML(&out, []report.Finished{r.AsTrace()}), report.DOT(&out, r.AsTrace()))
			}
			if s.Graph != nil {
				errs = append(errs, text.Graph(s.Result))
			}
			if err := errors.Join(errs...); err != nil {
				t.Error(err)
			}
			if d := pathdiff.Compare(s.Result, s.Result); d.Changed {
				t.Errorf("differs from itself: %+v", d.Changes)
			}
		}
		if bytes.ContainsFunc(out.Bytes(), func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) }) {
			t.Errorf("a control character in %q", out.Bytes())
		}
	})
}
