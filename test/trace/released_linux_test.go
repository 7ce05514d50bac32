package trace_test

import (
	"flag"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-cmp/cmp"

	"github.com/whichhop/whichhop/internal/lab/labtest"
)

var released = flag.String("released", "", "write the expected output with this `program`, built from commit 8ef9c9a")

var (
	// varying is what differs from run to run: times, counts, and how long a dead neighbour has been asked.
	varying   = regexp.MustCompile(`( +\d+\.\d\d)+( ms|$)|\d+ probes;|, from .*|  and \d+ more|\((incomplete|failed)\)`)
	hopNumber = regexp.MustCompile(`^ ?\d+ `)
)

// steadyLines leaves out the order of a hop's routers, which was that of their replies.
func steadyLines(text string) (lines []string) {
	hop := ""
	for line := range strings.Lines(text) {
		if number := hopNumber.FindString(line); number != "" {
			hop, line = strings.TrimSpace(number), line[len(number):]
		}
		lines = append(lines, hop+" "+strings.Join(strings.Fields(varying.ReplaceAllString(strings.TrimRight(line, "\n"), "")), " "))
	}
	slices.Sort(lines)
	return lines
}

func TestLabNetworksPrintWhatTheyDidWhenReleased(t *testing.T) {
	t.Parallel()
	for network, calls := range map[string][]string{
		"diamond":        {"--multipath " + target4, "--multipath -T " + target4},
		"clos":           {"--multipath " + target4},
		"fan":            {"--multipath " + target4},
		"unnumbered":     {"--multipath " + target4},
		"dead-branch":    {"--multipath " + target4},
		"small-mtu":      {target4, "-I " + target6, "-T " + target6, "--mtu " + target4, "--mtu " + target6, "-F " + target4 + " 1500", "--multipath " + target6},
		"overlay":        {target4, target6, "--multipath " + target4},
		"broken-overlay": {"-q1 -N1 " + target4},
	} {
		t.Run(network, func(t *testing.T) {
			t.Parallel()
			l := labtest.Start(t, labtest.Load(t, network))
			for _, call := range calls {
				args := strings.Fields("trace -n " + call)
				file := filepath.Join("testdata/8ef9c9a", network+"_"+strings.NewReplacer(" ", "_", ":", "-").Replace(call)+".txt")
				if *released != "" {
					if err := os.WriteFile(file, []byte(l.Run("a", *released, args...).Stdout), 0o644); err != nil {
						t.Fatal(err)
					}
					continue
				}
				want, err := os.ReadFile(file)
				if err != nil {
					t.Fatal(err)
				}
				if diff := cmp.Diff(steadyLines(string(want)), steadyLines(l.Run("a", labtest.Program, args...).Stdout)); diff != "" {
					t.Errorf("%s:\n%s", call, diff)
				}
			}
		})
	}
}
