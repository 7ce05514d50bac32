package intercept

import (
	"fmt"
	"strings"

	"github.com/google/nftables"

	"github.com/whichhop/whichhop/internal/router/setup"
)

var familyNames = map[nftables.TableFamily]string{
	nftables.TableFamilyINet: "inet", nftables.TableFamilyBridge: "bridge", nftables.TableFamilyNetdev: "netdev",
}

// String writes the rules in the language of nft.
func (r *Rules) String() string {
	var b strings.Builder
	for _, t := range []*table{r.main, r.bridge, r.netdev} {
		if len(t.chains) == 0 {
			continue
		}
		fmt.Fprintf(&b, "table %s %s {\n", familyNames[t.family], setup.TableName)
		for _, name := range t.counters {
			fmt.Fprintf(&b, "\tcounter %s { }\n", name)
		}
		for _, l := range t.limits {
			fmt.Fprintf(&b, "\tlimit %s { %s; }\n", l.name, rateText(l.perSecond))
		}
		for _, s := range t.sets {
			fmt.Fprintf(&b, "\t%s\n", s)
		}
		b.WriteString(t.chainsText())
		b.WriteString("}\n")
	}
	return b.String()
}

func (s *set) String() string {
	text := fmt.Sprintf("set %s { type %s;", s.name, s.key.Name)
	if s.interval {
		text += " flags interval;"
	}
	if s.timeout != 0 {
		text += fmt.Sprintf(" size %d; flags dynamic,timeout; timeout %dms;", maxElements, s.timeout.Milliseconds())
	}
	var elements []string
	for _, e := range s.elements {
		elements = append(elements, e.text)
	}
	if elements != nil {
		text += " elements = { " + strings.Join(elements, ", ") + " };"
	}
	return text + " }"
}

func (t *table) chainsText() string {
	var b strings.Builder
	for _, c := range t.chains {
		fmt.Fprintf(&b, "\n\tchain %s {\n", c.name)
		if h := c.hook; h != nil && h.device != "" {
			fmt.Fprintf(&b, "\t\ttype filter hook %s device %q priority %d;\n", h.point.name, h.device, h.priority)
		} else if h != nil {
			fmt.Fprintf(&b, "\t\ttype filter hook %s priority %d;\n", h.point.name, h.priority)
		}
		for _, r := range c.rules {
			fmt.Fprintf(&b, "\t\t# %s\n\t\t%s\n", r.comment, r.text)
		}
		b.WriteString("\t}\n")
	}
	return b.String()
}
