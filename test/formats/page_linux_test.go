package formats_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

// wires asks the browser which boxes each drawn wire touches, and which labels stand at its ends.
const wires = `all("figure > svg .wire").map(wire => {
	const path = wire.lastElementChild;
	const end = length => {
		const p = path.getPointAtLength(length);
		const box = all(".box").find(b => { const r = b.querySelector("rect").getBBox();
			return p.x >= r.x && p.x <= r.x + r.width && p.y >= r.y - 1 && p.y <= r.y + r.height + 1 });
		const port = all(".port").find(l => Math.abs(l.x.baseVal[0].value - p.x) < 8 && Math.abs(l.y.baseVal[0].value - p.y) < 14);
		return box.querySelector("text").textContent + (port ? " " + port.textContent : "");
	};
	return end(0) + " > " + end(path.getTotalLength());
}).sort().join("\n")`

// clashes lists text that leaves its box, things that cover each other, and links that lead nowhere.
const clashes = `[
	...all(".box text").filter(t => t.getBBox().width > t.parentNode.querySelector("rect").getBBox().width).map(t => "too wide: " + t.textContent),
	...all(".box, .port").flatMap((a, i, every) => every.slice(0, i).filter(b => {
		const p = a.getBoundingClientRect(), q = b.getBoundingClientRect();
		return Math.min(p.right, q.right) - Math.max(p.left, q.left) > 1 && Math.min(p.bottom, q.bottom) - Math.max(p.top, q.top) > 2;
	}).map(b => a.textContent + " covers " + b.textContent)),
	...all("a[href]").map(a => a.getAttribute("href")).filter(h => h[0] != "#" || !document.getElementById(h.slice(1))),
	...document.documentElement.scrollWidth > innerWidth ? ["the page scrolls sideways"] : [],
]`

func page(l *labtest.Lab, args ...string) string {
	return l.Run("a", labtest.Program, append([]string{"trace", "-n", "--format", "html"}, args...)...).Stdout
}

func TestPageDrawsEveryCableOfTheClos(t *testing.T) {
	t.Parallel()
	network := labtest.Load(t, "clos")
	l, b := labtest.Start(t, network), newBrowser(t)
	var cables []string
	for _, link := range network.Links {
		from, to := strings.Join(strings.Fields(link.A)[:2], " "), strings.Join(strings.Fields(link.B)[:2], " ")
		cables = append(cables, strings.NewReplacer("a eth0", "source", "f eth0", "10.2.0.2").Replace(from+" > "+to))
	}
	slices.Sort(cables)
	b.open(page(l, "--multipath", "10.2.0.2"))
	b.expect(wires, strings.Join(cables, "\n"))
	b.expect(clashes, "")
	b.expect(`all(".badge, .findings").map(e => e.innerText)`, "reached at hop 6,The replies show no fault.")

	// One flow shows the paths that it did not take, and several targets make one page.
	b.open(page(l, "10.2.0.2", "fd00:2::2"))
	b.expect(`all("nav a, h1").map(e => e.innerText)`, "10.2.0.2,fd00:2::2,Path to 10.2.0.2,Path to fd00:2::2")
	b.expect(`all("section").map(s => s.querySelectorAll(".box.idle").length)`, "4,4")
	b.expect(clashes, "")
}

func TestPageOfOrdinaryRouters(t *testing.T) {
	t.Parallel()
	network := labtest.Load(t, "diamond")
	network.Serve = ""
	l, b := labtest.Start(t, network), newBrowser(t)
	l.Sh("b", "ip route replace 10.2.0.0/24 via 10.3.0.2")
	l.Sh("c", muteICMP)
	b.open(page(l, "-q1", "10.2.0.2"))
	b.expect(wires, "* > 10.5.0.2\n10.1.0.2 > *\n10.5.0.2 > 10.2.0.2\nsource > 10.1.0.2")
	b.expect(clashes, "")
}

func TestPageShowsFaults(t *testing.T) {
	t.Parallel()
	b := newBrowser(t)
	const onTop = `all(".findings li")[0].getBoundingClientRect().bottom < all("figure")[0].getBoundingClientRect().top`

	overlay := labtest.Start(t, labtest.Load(t, "broken-overlay"))
	b.open(page(overlay, "-q1", "10.2.0.2"))
	b.expect(wires, "head vx0 > 192.0.2.6\nsource > head swp1")
	b.expect(`all("figure > svg .tunnel .pipe").map(p => getComputedStyle(p).strokeWidth)`, "12px")
	b.expect(`all(".box.underlay.bad text, .box.missed text").map(t => t.textContent)`, "192.0.2.6,in the tunnel from head,!H host unreachable,10.2.0.2,not reached")
	b.expect(`all(".findings li")[0].innerText.includes("underlay node 192.0.2.6") && `+onTop, "true")
	b.expect(clashes, "")

	branch := labtest.Start(t, labtest.Load(t, "dead-branch"))
	b.open(page(branch, "--multipath", "10.2.0.2"))
	b.expect(wires+`.includes("b swp3 > DEAD") && `+onTop, "true")
	b.expect(`all("figure > svg .wire path").filter(p => getComputedStyle(p).strokeDasharray != "none").map(p => p.parentNode.classList[1])`, "dead")
	b.expect(clashes, "")

	b.open(show(t, read(t, "testdata/8ef9c9a/watch-dead-branch.json"), "html"))
	b.expect(wires, "b swp2 > c\nb swp3 > DEAD (incomplete)\nc swp2 > e\ne swp3 > 10.2.0.2\nsource > b swp1")
	b.expect(clashes, "")

	b.open(show(t, read(t, released+"silent.json"), "html"))
	b.expect(wires+`.includes("e swp3 > no answer")`, "true")
	b.expect(`all(".hop").at(-1).innerText`, "4–5\nno answer to 6 probes")

	b.open(show(t, read(t, released+"unnumbered-multipath.json"), "html"))
	b.expect(wires, "leaf-1 swp1 > spine swp1\nleaf-1 swp2 > spine swp2\nleaf-2 swp9 > 10.2.0.2\nsource > leaf-1 swp9\nspine swp3 > leaf-2 swp1\nspine swp4 > leaf-2 swp2")
}
