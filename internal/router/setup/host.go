// Package setup reads how a router is set up, and picks the boldest mode that is
// known to be safe on it. What cannot be read counts as present.
package setup

import (
	"net/netip"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// Host is all that decides what the daemon may do on a router.
type Host struct {
	State    *netstate.State
	Features Features
	Firewall Firewall
	IPsec    IPsec
	// User is the user ID that the daemon runs with.
	User uint32
	// DroppedReplies counts the daemon's own errors that something has refused to send.
	DroppedReplies uint64
}

// Features is what the kernel lets the rules do. The daemon works without each.
type Features struct {
	// Rewrites is false where nftables may not change a packet, as in a user namespace.
	Rewrites bool
	// Queues is set where a packet can be held for the daemon's verdict: by the
	// nftables statement if NativeQueue is set, or else by the iptables target.
	Queues, NativeQueue bool
	// Sockets and Notrack are set where the expressions of those names exist.
	Sockets, Notrack bool
}

// Effects is a set of the things that other software's rules may do to a packet.
type Effects uint8

// The effects.
const (
	// Discerns is a test that can tell the daemon's error from the kernel's, such
	// as one of its connection, its owner or its length.
	Discerns Effects = 1 << iota
	Drops
	// Rejects is a drop with an error.
	Rejects
	Marks
	Alters
)

// Firewall is what other software has set up in netfilter.
type Firewall struct {
	// Arrival is the effects of the prerouting hook, and Output those of the output
	// and postrouting hooks. Neither counts NAT.
	Arrival, Output Effects
	// NAT is set where a chain may translate at all, and SourceNAT where one may after routing.
	NAT, SourceNAT bool
	// RejectsAtIngress holds the devices with an inet ingress chain that may reject.
	RejectsAtIngress []string
	// Digest changes when the rules for outgoing packets do.
	Digest uint64
	// Unread names what could not be read, and so counts as having every effect.
	Unread string
}

// MarksArrivals reports whether a packet may have a mark by the time that it is routed.
func (f *Firewall) MarksArrivals() bool { return f.Arrival&Marks != 0 }

// TranslatesArrivals reports whether a packet may be routed by other addresses than it came with.
func (f *Firewall) TranslatesArrivals() bool { return f.NAT || f.Arrival&Alters != 0 }

// ChangesHeaders reports whether a packet may leave with other addresses or ports than it was routed with.
func (f *Firewall) ChangesHeaders() bool { return f.SourceNAT || f.Output&Alters != 0 }

// IPsec is the policies that act on forwarded packets.
type IPsec struct {
	Present bool
	// Destinations holds every address that some policy may take off its route.
	Destinations policy.Prefixes
}

// AnyIPsec stands for policies that have not been read.
var AnyIPsec = IPsec{true, policy.Prefixes{netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::/0")}}
