package watch

import (
	"fmt"
	"strings"
	"testing"

	tea "charm.land/bubbletea/v2"
	"github.com/charmbracelet/x/ansi"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/view/style"
	"github.com/whichhop/whichhop/trace"
)

// crowded is a long path with long and wide names, findings and a log.
func crowded(t *testing.T, p style.Palette) *screen {
	s := newScript(t, 1)
	for n := range 30 {
		var path []*trace.Responder
		for ttl := 1; ttl < 30; ttl++ {
			r := named(fmt.Sprintf("r%d-東京-%s", ttl, strings.Repeat("x", 2*ttl)), float64(ttl*ttl*ttl*n))
			r.Extensions.Outgoing.Name = icmpext.NameOf(fmt.Sprint("swp", n/12))
			path = append(path, unless(ttl < 8 && n%2 == 1, r))
		}
		s.play(append(path, arrival(1))...)
	}
	return newScreen(Group{s.Session}, p)
}

func TestEveryPageFitsEverySize(t *testing.T) {
	s := crowded(t, true)
	for range 11 {
		s.hosts = append(s.hosts, newScript(t, 1).Session)
	}
	for _, s := range []*screen{s, crowded(t, true)} {
		checkEverySize(t, s)
	}
}

func checkEverySize(t *testing.T, s *screen) {
	for _, width := range []int{1, 10, 40, 60, 80, 132, 400} {
		for _, height := range []int{1, 2, 3, 5, 8, 12, 24, 100} {
			s.Update(tea.WindowSizeMsg{Width: width, Height: height})
			for _, key := range []string{"home", "end", "d", "down", "l", "pgup", "?", "esc", "left", "right"} {
				s.press(key)
				lines := strings.Split(s.render(), "\n")
				for _, line := range lines {
					if ansi.StringWidth(line) > width || len(lines) != height {
						t.Fatalf("%dx%d after %s: %d lines, with %q", width, height, key, len(lines), line)
					}
				}
			}
		}
	}
}

func TestALongPathScrollsWithin80By24(t *testing.T) {
	s := crowded(t, false)
	s.Update(tea.WindowSizeMsg{Width: 80, Height: 24})
	for _, step := range []struct {
		key  string
		want []string
	}{
		{"home", []string{">  1 r1-", "Loss  Mean StDev Latency", "? -> swp0–2", "rate-limited", "↓ 21 more", "more findings", "Hop 1: r1-", "path changed", "q quit"}},
		{"end", []string{"> 30 192.0.2.99", "↑ 21 more", "Hop 30: 192.0.2.99"}},
		{"l", []string{"r7-東京-xxxxxxxxxxxxxx ignores 50% of probes"}},
		{"?", []string{"choose a router", "too big"}},
	} {
		s.press(step.key)
		for _, want := range step.want {
			if got := s.render(); !strings.Contains(got, want) || strings.Contains(got, "\x1b") {
				t.Errorf("after %s, no %q in\n%s", step.key, want, got)
			}
		}
	}
}
