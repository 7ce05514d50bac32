package probe

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/whichhop/whichhop/icmpext"
)

const maxName = 255

// Query identifies the interface to ask about.
type Query struct {
	id icmpext.Identification
}

// ByName identifies an interface by its name on the proxy, of 1 to 255 bytes.
func ByName(name string) Query {
	return Query{icmpext.Identification{Query: icmpext.ByName, Name: []byte(name)}}
}

// ByIndex identifies an interface by its ifIndex on the proxy.
func ByIndex(index uint32) Query {
	return Query{icmpext.Identification{Query: icmpext.ByIndex, Index: index}}
}

// ByAddress identifies an interface by an IP address, which need not be of the
// proxy's family. A zone is not sent.
func ByAddress(address netip.Addr) Query { return Query{icmpext.IdentifyIP(address.Unmap())} }

// ByMAC identifies an interface by a 48- or 64-bit MAC address.
func ByMAC(mac net.HardwareAddr) Query { return Query{icmpext.IdentifyMAC(slices.Clone(mac))} }

// String describes the query, as in `name "eth0"` or "index 2".
func (q Query) String() string {
	switch {
	case q.id.Query == icmpext.ByName:
		return fmt.Sprintf("name %q", q.id.Name)
	case q.id.Query == icmpext.ByIndex:
		return fmt.Sprint("index ", q.id.Index)
	case q.id.MAC() != nil:
		return fmt.Sprint("address ", net.HardwareAddr(q.id.MAC()))
	}
	return fmt.Sprint("address ", q.id.IP())
}

func (q Query) check(neighbor bool) error {
	switch id := q.id; {
	case id.Query == 0:
		return errors.New("the query identifies no interface")
	case neighbor && id.Query != icmpext.ByAddress:
		return errors.New("a neighbour can be identified only by address")
	case id.Query == icmpext.ByName && (len(id.Name) == 0 || len(id.Name) > maxName):
		return fmt.Errorf("an interface name has 1 to %d bytes", maxName)
	case id.Query == icmpext.ByAddress && !id.IP().IsValid() && len(id.MAC()) != 6 && len(id.MAC()) != 8:
		return errors.New("the address must be IPv4, IPv6, or a 48- or 64-bit MAC")
	}
	return nil
}
