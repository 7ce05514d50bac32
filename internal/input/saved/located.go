package saved

import (
	"encoding/json"
	"errors"
	"fmt"
	"slices"

	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

// maxLinks is several times what a search can find, and bounds the work of drawing one.
const maxLinks = 100_000

// parseLocated reads the output of "whichhop locate", and refuses what no search could have found.
func parseLocated(raw []byte) (Trace, error) {
	r := &locate.Result{}
	err := json.Unmarshal(raw, r)
	if wrong, ok := errors.AsType[*json.UnmarshalTypeError](err); ok {
		err = typeError{wrong}
	}
	strange := func(l locate.Link) bool {
		return !nodeID.MatchString(l.From.ID) || l.To != locate.Node{} && (!nodeID.MatchString(l.To.ID) || l.To.TTL < 1) ||
			l.From.TTL < 0 || max(l.From.TTL, l.To.TTL) > maxTTL+1 || l.Lost < 0 || l.Lost > l.Sent
	}
	switch {
	case r.Schema > schema:
		err = laterSchema(r.Schema)
	case err != nil:
	case r.Schema != schema || r.Summary == "" || len(r.Targets) == 0 || slices.ContainsFunc(r.Targets, func(t trace.Target) bool { return !t.Address.IsValid() }):
		err = errors.New(`this is not the output of "whichhop locate", which has "schema", "targets" and "summary"`)
	case slices.ContainsFunc(r.Faults, func(f locate.Fault) bool { return f.Message == "" }):
		err = errors.New(`a fault has no "message"`)
	case len(r.Links) > maxLinks || len(r.Targets) > locate.MaxTargets:
		err = fmt.Errorf("one search is over the limit of %d links or %d targets", maxLinks, locate.MaxTargets)
	case slices.ContainsFunc(r.Links, strange):
		err = fmt.Errorf(`link %d needs ends with an "id" such as "n1" and a "ttl" up to %d, and no more "lost" than "sent"`, slices.IndexFunc(r.Links, strange)+1, maxTTL)
	}
	return Trace{JSON: raw, Located: r}, err
}
