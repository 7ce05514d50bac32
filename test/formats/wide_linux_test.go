package formats_test

import (
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/view/report"
	"github.com/whichhop/whichhop/trace"
)

// mesh is the graph of tiers of these widths, in which router N of tier T is "tT-N".
// change may break each link.
func mesh(change func(from, to string, l *trace.Link), widths ...int) trace.Result {
	r := trace.Result{Schema: 1, Protocol: trace.UDP, Reached: true, Graph: &trace.Graph{}}
	var before []trace.Node
	for tier, width := range widths {
		hop := trace.Hop{TTL: tier + 1, Sent: width}
		var nodes []trace.Node
		for i := range width {
			address := netip.AddrFrom4([4]byte{10, byte(hop.TTL), byte(i + 1), 2})
			n := trace.Node{ID: fmt.Sprint("n", 100*tier+i), TTL: hop.TTL, Name: fmt.Sprintf("t%d-%d", hop.TTL, i+1), Addresses: []netip.Addr{address}}
			reply := trace.Responder{Address: address, RTTMillis: []float64{1}, ICMP: &trace.ICMPHeader{Type: 11}}
			if tier == len(widths)-1 {
				r.Target.Address, reply.ICMP = address, nil
			}
			for _, from := range before {
				l := trace.Link{From: from.ID, To: n.ID, Outgoing: icmpext.Interface{Name: icmpext.NameOf(fmt.Sprint("swp", i+1))}, NextHop: address}
				change(from.Name, n.Name, &l)
				r.Graph.Links = append(r.Graph.Links, l)
			}
			nodes, hop.Responders = append(nodes, n), append(hop.Responders, reply)
		}
		before, r.Hops, r.Graph.Nodes = nodes, append(r.Hops, hop), append(r.Graph.Nodes, nodes...)
	}
	return r
}

func TestWideGraphsFitTheFirstView(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	b.call("Emulation.setDeviceMetricsOverride", `{"width":1280,"height":800,"deviceScaleFactor":1,"mobile":false}`)
	check := func(page, titles string) {
		t.Helper()
		b.open(page)
		b.expect(`all(".box text:first-of-type").map(t => t.textContent)`, titles)
		b.expect(`all(".box").map(b => b.getBoundingClientRect()).every(r => r.left >= 0 && r.right <= 1280 && r.bottom <= 800)`, "true")
		b.expect(`all(".box.source")[0].getScreenCTM().a > 0.65`, "true")
		b.expect(clashes, "")
	}
	shown := func(r trace.Result) string {
		text, err := json.Marshal(r)
		must(t, err)
		return show(t, string(text), "html")
	}
	healthy := func(string, string, *trace.Link) {}
	dead := func(which func(from, to string) bool) func(string, string, *trace.Link) {
		return func(from, to string, l *trace.Link) {
			if which(from, to) {
				l.To, l.State = "", icmpext.StateFailed
			}
		}
	}
	clos, fan := []int{1, 8, 8, 8, 1, 1}, []int{1, 32, 1, 1}

	check(shown(mesh(healthy, clos...)), "source,t1-1,8 routers,8 routers,8 routers,t5-1,t6-1")
	b.expect(`all(".port").map(p => p.textContent)`, "8 links,64 links,64 links,8 links,swp1")
	check(shown(mesh(healthy, fan...)), "source,t1-1,32 routers,t3-1,t4-1")

	check(shown(mesh(dead(func(from, to string) bool { return from == "t2-3" && to == "t3-5" }), clos...)),
		"source,t1-1,t2-3,7 routers,DEAD (failed),8 routers,8 routers,t5-1,t6-1")
	b.expect(wires+`.includes("t2-3 swp5 > DEAD") && all("figure")[0].textContent.includes("t2-1–2, 4–8")`, "true")

	// Faults that are too wide by themselves share a box, which names each.
	check(shown(mesh(dead(func(_, to string) bool { return to == "t3-1" }), fan...)), "source,t1-1,32 routers next to a fault,t3-1,32 DEAD links,t4-1")
	b.expect(`all(".box.dead text").flatMap(t => t.textContent.match(/t2-\d+ swp1/g) ?? []).length`, "32")

	named := mesh(healthy, fan...)
	named.Findings = []trace.Finding{{Kind: trace.Loop, TTL: 2, Message: "t2-20: answers again"}}
	check(shown(named), "source,t1-1,t2-20,31 routers,t3-1,t4-1")

	marked := report.Finished{Result: mesh(healthy, clos...)}
	i := slices.IndexFunc(marked.Graph.Links, func(l trace.Link) bool { return l.From == "n201" && l.To == "n303" })
	marked.BadLinks = marked.Graph.Links[i : i+1]
	var page strings.Builder
	must(t, report.HTML(&page, []report.Finished{marked}))
	check(page.String(), "source,t1-1,8 routers,t3-2,7 routers,t4-4,7 routers,t5-1,t6-1")
	b.expect(`all(".port.faulty").map(p => p.textContent)`, "swp4")
}
