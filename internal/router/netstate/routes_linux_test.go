package netstate

import (
	"testing"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

func FuzzRouteAttributes(f *testing.F) {
	path := nlattr.Append(nlattr.AppendUint32(nil, unix.RTA_OIF, 3), unix.RTA_GATEWAY, 10, 0, 0, 1)
	f.Add(nlattr.Append(nil, unix.RTA_MULTIPATH, append([]byte{24, 7: 0}, path...)...))
	f.Add(nlattr.Append(nlattr.Append(path, unix.RTA_ENCAP_TYPE, unix.LWTUNNEL_ENCAP_SEG6, 0), unix.RTA_ENCAP, nlattr.Append(nil, 1, make([]byte, 28)...)...))
	f.Fuzz(func(t *testing.T, b []byte) {
		var r Route
		r.addPath(Path{}, b)
		for _, p := range r.Paths {
			if p.Link == 0 || len(r.Paths) > len(b)/8 {
				t.Errorf("%+v", r)
			}
		}
	})
}
