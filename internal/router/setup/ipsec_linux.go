package setup

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"runtime"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// From linux/xfrm.h.
const (
	getPolicy, getDefault                 = 0x15, 0x28
	groupExpiry, groupPolicy              = 2, 4
	attrTemplate, attrMark, attrInterface = 5, 21, 31
	outbound, forwarded                   = 1, 2
	actionBlock                           = 1

	// Offsets in struct xfrm_userpolicy_info.
	familyAt, prefixAt, directionAt, actionAt = 40, 42, 160, 161
)

func readIPsec() (found IPsec) {
	err := nlattr.Dump(unix.NETLINK_XFRM, getPolicy, nil, func(_ uint16, body []byte) error {
		found.add(body)
		return nil
	})
	switch {
	case errors.Is(err, unix.EPROTONOSUPPORT):
		return IPsec{}
	case err != nil || blocksByDefault():
		return AnyIPsec
	}
	found.Destinations = policy.Merged(found.Destinations)
	return found
}

// add reads one policy. Only its destination counts, since NAT may yet change
// the source, and a firewall the mark.
func (i *IPsec) add(b []byte) {
	size := 168
	if runtime.GOARCH == "386" {
		size = 164
	}
	if len(b) < size {
		return
	}
	has := func(kind uint16) bool { return nlattr.Find(b[size:], kind) != nil }
	switch {
	case has(attrInterface): // it acts inside an xfrm interface, which routing chooses
	case b[directionAt] == forwarded && has(attrMark):
		i.Present = true
	case b[directionAt] == outbound && (has(attrTemplate) || b[actionAt] == actionBlock):
		address := netip.AddrFrom16([16]byte(b))
		if binary.NativeEndian.Uint16(b[familyAt:]) == unix.AF_INET {
			address = netip.AddrFrom4([4]byte(b))
		}
		i.Present = true
		i.Destinations = append(i.Destinations, netip.PrefixFrom(address, int(b[prefixAt])).Masked())
	}
}

// blocksByDefault reports false on a kernel that is too old to have that setting.
func blocksByDefault() bool {
	fd, err := nlattr.Open(unix.NETLINK_XFRM)
	if err != nil {
		return true
	}
	defer unix.Close(fd)
	const out = 2 // its place in struct xfrm_userpolicy_default
	request := nlattr.End(append(nlattr.Begin(nil, getDefault, unix.NLM_F_REQUEST), 0, 0, 0, 0))
	_, body, _ := nlattr.Ask(fd, request, make([]byte, 256))
	return len(body) > out && body[out] == actionBlock
}
