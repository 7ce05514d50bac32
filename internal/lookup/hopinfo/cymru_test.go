package hopinfo

import (
	"net/netip"
	"testing"
)

func FuzzOriginIgnoresTheOrderOfRecords(f *testing.F) {
	f.Add("64496 | 10.0.0.0/8 | US", "64499 64497 | 10.1.0.0/16")
	f.Add("64499 | 10.1.0.0/16", "64497 | 10.1.0.0/16")
	f.Fuzz(func(t *testing.T, first, second string) {
		a := netip.MustParseAddr("10.1.0.2")
		if one, other := origin([]string{first, second}, a), origin([]string{second, first}, a); one != other {
			t.Errorf("%d, and then %d", one, other)
		}
	})
}
