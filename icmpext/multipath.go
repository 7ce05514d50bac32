package icmpext

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"
)

// State is the state of an ARP or neighbour discovery entry.
type State uint8

// The states. Zero means that none was given.
const (
	StateIncomplete State = iota + 1
	StateReachable
	StateStale
	StateDelay
	StateProbe
	StateFailed
)

var stateNames = []string{"reserved", "incomplete", "reachable", "stale", "delay", "probe", "failed", "unassigned"}

func (s State) String() string { return stateNames[s&7] }

// MarshalText returns the state's name.
func (s State) MarshalText() ([]byte, error) { return []byte(s.String()), nil }

// UnmarshalText reads what MarshalText wrote, in any letter case.
func (s *State) UnmarshalText(text []byte) error {
	i := slices.Index(stateNames, strings.ToLower(strings.TrimSpace(string(text))))
	if i < 0 {
		return fmt.Errorf("unknown neighbour state %q", text)
	}
	*s = State(i)
	return nil
}

// Multipath lists a router's parallel paths. One message may hold fewer
// members than Total.
type Multipath struct {
	Total   uint16   `json:"total"`
	Members []Member `json:"members,omitempty"`
}

// IsZero reports whether the message had no multipath object.
func (m Multipath) IsZero() bool { return m.Total == 0 && len(m.Members) == 0 }

// Member is one of the parallel paths. Its two addresses are of one family.
type Member struct {
	Sequence uint16 `json:"sequence"`
	Interface
	NextHop netip.Addr `json:"next_hop,omitzero"`
	State   State      `json:"state,omitzero"`
}

// The top four bits of the indicator are those of a class 2 C-Type.
const (
	hasNextHop = 0x08000000
	hasState   = 0x04000000
)

func (m *Member) inFamily(ctype uint8) bool {
	return (!m.Address.IsValid() || afi(m.Address) == ctype) && (!m.NextHop.IsValid() || afi(m.NextHop) == ctype)
}

// sameInterface never goes by addresses alone, which unnumbered links share.
// Members with no ifIndex or name to compare are told apart by their sequence numbers.
func (m *Member) sameInterface(other *Member) bool {
	if m.Index != 0 && other.Index != 0 {
		return m.Index == other.Index
	}
	if !m.Name.IsZero() && !other.Name.IsZero() {
		return m.Name == other.Name
	}
	return m.Sequence != 0 && m.Sequence == other.Sequence && m.Address == other.Address && m.NextHop == other.NextHop
}

func (m *Multipath) parse(o *object) *Problem {
	f := fields{b: o.payload}
	position, bits := f.uint32(), f.uint32()
	member := Member{Sequence: uint16(position >> 16)}
	member.read(&f, uint8(bits>>28))
	if bits&hasNextHop != 0 {
		member.NextHop = f.address()
	}
	if bits&hasState != 0 {
		state := f.uint32()
		if state>>24 != 4 {
			f.fail("has a state whose length is not 4")
		}
		member.State = State(state>>21) & 7
	}
	if !member.inFamily(o.ctype) {
		f.fail("has an address of the wrong family for its C-Type")
	}
	if f.fault != "" {
		return unreadable("bad-object", o.offset, "a multipath object "+f.fault)
	}
	for i := range m.Members {
		if member.sameInterface(&m.Members[i]) {
			return discard("duplicate-member", o.offset, "two multipath objects describe the same interface")
		}
	}
	m.Total, m.Members = max(m.Total, uint16(position)), append(m.Members, member)
	return f.skippedName(o)
}

func (m *Multipath) appendObjects(b []byte, class uint8, family Family) ([]byte, error) {
	for i := range m.Members {
		member := &m.Members[i]
		ctype := uint8(afiIPv4)
		if !member.inFamily(afiIPv4) || family == IPv6 && member.inFamily(afiIPv6) {
			ctype = afiIPv6
		}
		if !member.inFamily(ctype) {
			return b, ErrValue
		}
		var start int
		var low uint8
		b, start = beginObject(b)
		b = append(be.AppendUint16(be.AppendUint16(b, member.Sequence), m.Total), 0, 0, 0, 0)
		b, low = member.appendFields(b)
		bits := uint32(low) << 28
		if member.NextHop.IsValid() {
			b, bits = appendAddress(b, member.NextHop), bits|hasNextHop
		}
		if member.State != 0 {
			b, bits = append(b, 4, byte(member.State)<<5, 0, 0), bits|hasState
		}
		be.PutUint32(b[start+8:], bits)
		b = endObject(b, start, class, ctype)
	}
	return b, nil
}
