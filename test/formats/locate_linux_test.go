package formats_test

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/lab/labtest"
	"github.com/whichhop/whichhop/internal/probing/sim"
	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

func TestASavedSearchShowsItsLink(t *testing.T) {
	t.Parallel()
	const hostile = "<i>x\x1b[2J"
	n := sim.Tiers(1, sim.Everything, 1, 8, 8, 8, 1)
	bad := n.Node("r2-3").Toward(n.Node("r3-5"))
	bad.Loss, bad.Name = 0.2, hostile
	r, err := locate.Run(n.Context(t.Context()), []trace.Target{{Address: n.Node("f").Address(true)}}, locate.Options{LossPercent: 10})
	must(t, err)
	if len(r.Faults) != 1 || r.Faults[0].Links[0].Outgoing.Name != icmpext.NameOf(hostile) {
		t.Fatalf("%+v", r.Faults)
	}
	saved, err := json.Marshal(r)
	must(t, err)
	const verdict = `loss on r2-3 <i>x\x1b[2J -> r3-5 swp3: `
	if text := show(t, string(saved), "text"); !strings.HasPrefix(text, verdict) {
		t.Error(text)
	}
	if again := show(t, string(saved), "json"); again != string(saved)+"\n" {
		t.Error(again)
	}
	if out := run(t, string(saved), labtest.Program, "diff", "-", save(t, "again.json", string(saved))); out.Status != 2 || !strings.Contains(out.Stderr, "locate") {
		t.Errorf("%+v", out)
	}

	b := newBrowser(t)
	b.call("Emulation.setDeviceMetricsOverride", `{"width":1280,"height":800,"deviceScaleFactor":1,"mobile":false}`)
	b.open(show(t, string(saved), "html"))
	b.expect(`document.body.innerText.includes(`+quote(verdict)+`) && all("i").length == 0`, "true")
	b.expect(`all(".box text:first-of-type").map(t => t.textContent).filter(t => t == "r2-3" || t == "r3-5").length`, "2")
	b.expect(`all("svg .faulty").length > 0`, "true")
	b.expect(`all(".box").map(b => b.getBoundingClientRect()).every(r => r.left >= 0 && r.right <= 1280)`, "true")
}
