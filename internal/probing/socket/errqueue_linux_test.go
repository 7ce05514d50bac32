package socket

import (
	"testing"

	"golang.org/x/sys/unix"
)

func FuzzExtendedError(f *testing.F) {
	f.Add([]byte{4: unix.SO_EE_ORIGIN_ICMP, 11, 20: 10, 0, 0, 1, 31: 0})
	f.Add([]byte{4: unix.SO_EE_ORIGIN_ICMP6, 3, 24: 0xFD, 43: 0})
	f.Fuzz(func(t *testing.T, b []byte) {
		if e := parseExtendedError(b); e.from.IsValid() && e.from.Is4() != (b[4] == unix.SO_EE_ORIGIN_ICMP) {
			t.Errorf("%+v", e)
		}
	})
}
