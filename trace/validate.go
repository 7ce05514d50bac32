package trace

import "net/netip"

// Validate returns the error that [Run] would give for the options and the target
// before it sent anything, or nil.
func (o Options) Validate(target netip.Addr) error {
	return o.withDefaults().validateFor(target.Unmap())
}
