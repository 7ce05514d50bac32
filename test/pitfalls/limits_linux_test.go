package pitfalls_test

import (
	"strings"
	"testing"
)

func TestProcessingLimitsAreNamed(t *testing.T) {
	t.Parallel()
	tooLong := scripted(t, func(p packet) []packet {
		body := p.extended(p.words(), object(4, 1, 0, 0, 0, 168)).transport()[8:]
		return []packet{p.icmp(p.router(), []byte{1, 8, 0, 0, p.words()}, body)}
	})
	tooMany := scripted(t, func(p packet) []packet { return []packet{p.icmp(p.router(), []byte{4, 8, 0, 0, 0, 0, 0, 40}, p)} })
	for _, w := range ways(func(w way) bool { return w.target == target6 }) {
		if out := tooLong.run(w).Stdout; !strings.Contains(out, "pointer 168") || !strings.Contains(out, "unreachable: headers too long at hop 1") {
			t.Errorf("%v:\n%s", w, out)
		}
		if out := tooMany.run(w).Stdout; !strings.Contains(out, "parameter problem: too many extension headers at hop 1") {
			t.Errorf("%v:\n%s", w, out)
		}
	}
	for format, want := range map[string]string{"json": `"pointer":168`, "csv": "class 4 type 1 000000a8", "html": "headers too long"} {
		if out := tooLong.run(way{"-I", target6, true}, "--format", format); !strings.Contains(out.Stdout, want) {
			t.Errorf("no %q in %+v", want, out)
		}
	}
}

// The kernel's error queue strips a Fragment header from the quote without saying so.
func TestExtensionAfterAFragmentedProbeWithoutPrivilege(t *testing.T) {
	t.Parallel()
	const fragmentHeader = 44
	b := scripted(t, func(p packet) []packet {
		if *p.protocol() != fragmentHeader || be.Uint16(p.transport()[2:])>>3 != 0 {
			return nil
		}
		return []packet{p.extended(p.words(), object(2, 2, nameField("swp7")...))}
	})
	for _, w := range ways(func(w way) bool { return w.target == target6 && !w.privileged }) {
		// The size follows the host, which run puts last.
		sized := way{w.protocol, "1501", false}
		if out := b.run(sized, "-m1", w.target); !strings.Contains(out.Stdout, "swp7") || strings.Contains(out.Stdout, "unreadable") {
			t.Errorf("%v: %+v", w, out)
		}
	}
}
