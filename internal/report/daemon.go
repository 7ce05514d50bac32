package report

import (
	"cmp"
	"fmt"
	"io"
	"strings"

	"github.com/whichhop/whichhop/internal/doctor"
	"github.com/whichhop/whichhop/internal/policy"
)

var obstacles = map[string]string{
	"from":       "the source is not in its from",
	"interfaces": "it needs one of its interfaces (see --interface)",
	"vrfs":       "it needs one of its vrfs (see --vrf)",
	"token_file": "it needs its token (see --token-file)",
}

// Explanation prints what a source would be shown.
func Explanation(out io.Writer, e policy.Explanation) error {
	var b strings.Builder
	for _, r := range e.Passed {
		fmt.Fprintf(&b, "rule %d (line %d) does not match: %s\n", r.Rule, r.Line, obstacles[r.Key])
	}
	switch {
	case e.Rule == 0:
		fmt.Fprintf(&b, "no rule matches: %s gets the kernel's own errors\n", e.Source)
	case e.Reveal == nil:
		fmt.Fprintf(&b, "rule %d (line %d) matches and reveals nothing: %s gets the kernel's own errors\n", e.Rule, e.Line, e.Source)
	default:
		fmt.Fprintf(&b, "rule %d (line %d) matches\n%s is shown: %s\nwith the fields: %s\n",
			e.Rule, e.Line, e.Source, strings.Join(e.Reveal, ", "), cmp.Or(strings.Join(e.Fields, ", "), "none"))
	}
	fmt.Fprintf(&b, "PROBE queries allowed: %s\n", cmp.Or(strings.Join(e.Probe, ", "), "none"))
	_, err := io.WriteString(out, b.String())
	return err
}

// Checks prints what was found of a host, a line for each check.
func Checks(out io.Writer, checks []doctor.Check, asJSON bool) (err error) {
	for _, c := range checks {
		switch {
		case asJSON:
			err = JSON(out, struct {
				Schema int `json:"schema"`
				doctor.Check
			}{1, c})
		case c.Mend == "":
			_, err = fmt.Fprintf(out, "%-8s %s\n", c.Status, Escape(c.Message))
		default:
			_, err = fmt.Fprintf(out, "%-8s %s\n%8s mend: %s\n", c.Status, Escape(c.Message), "", c.Mend)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
