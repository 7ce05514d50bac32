package icmpext

import "net/netip"

// Interface describes an interface, a component of one, or a next hop.
type Interface struct {
	Index   uint32     `json:"index,omitzero"`
	Address netip.Addr `json:"address,omitzero"`
	Name    Name       `json:"name,omitzero"`
	MTU     uint32     `json:"mtu,omitzero"`
}

// IsZero reports whether nothing is known of the interface.
func (i Interface) IsZero() bool { return i.isZero() }

func (i *Interface) isZero() bool {
	return i.Index == 0 && !i.Address.IsValid() && i.Name.n == 0 && i.MTU == 0
}

func (i *Interface) reset() {
	if !i.isZero() {
		*i = Interface{}
	}
}

// The C-Type of a class 2 object: a role, and a bit for each field.
const (
	roleMask        = 0xE0
	roleIncoming    = 0x00
	roleIncomingSub = 0x40
	roleOutgoing    = 0x80
	roleOutgoingSub = 0xA0
	roleNextHop     = 0xC0

	hasIndex   = 0x08
	hasAddress = 0x04
	hasName    = 0x02
	hasMTU     = 0x01
)

func (i *Interface) read(f *fields, bits uint8) {
	if bits&hasIndex != 0 {
		i.Index = f.uint32()
	}
	if bits&hasAddress != 0 {
		i.Address = f.address()
	}
	if bits&hasName != 0 {
		f.name(&i.Name)
	}
	if bits&hasMTU != 0 {
		i.MTU = f.uint32()
	}
}

func (i *Interface) appendFields(b []byte) (_ []byte, bits uint8) {
	if i.Index != 0 {
		b, bits = be.AppendUint32(b, i.Index), hasIndex
	}
	if i.Address.IsValid() {
		b, bits = appendAddress(b, i.Address), bits|hasAddress
	}
	if i.Name.n != 0 {
		b, bits = appendName(b, &i.Name), bits|hasName
	}
	if i.MTU != 0 {
		b, bits = be.AppendUint32(b, i.MTU), bits|hasMTU
	}
	return b, bits
}

func (i *Interface) appendObject(b []byte, class, role uint8) []byte {
	if i.isZero() {
		return b
	}
	b, start := beginObject(b)
	b, bits := i.appendFields(b)
	return endObject(b, start, class, role|bits)
}

func (p *parser) interfaceObject(r *Router, o *object) *Problem {
	role, is2007 := o.ctype&roleMask, o.class == classInterface && p.Layout == Layout2007
	switch {
	case o.class == classSubIP:
		// Its unassigned roles are kept apart from class 2's by their low bits.
		role = roleOutgoingSub | o.ctype>>4
	case is2007:
		role = role2007(o.ctype)
	}
	bit := uint32(1) << (role >> 5)
	if unassigned := role &^ roleMask; unassigned != 0 {
		bit = 1 << (8 + unassigned)
	}
	if p.roles&bit != 0 {
		return discard("duplicate-role", o.offset, "two interface objects have the same role")
	}
	p.roles |= bit

	into := r.role(role)
	if into == nil {
		return p.unknown(o)
	}
	f := fields{b: o.payload}
	if is2007 {
		into.read2007(&f, o.ctype)
	} else {
		into.read(&f, o.ctype)
	}
	// Bytes left over count too: a 2007 name would otherwise be shown as an MTU.
	if (f.fault != "" || len(f.rest()) != 0) && o.class == classInterface && !is2007 && fits2007(o) {
		*into = Interface{}
		return unreadable("layout-2007", o.offset, "an interface object is not valid RFC 5837, but fits the 2007 layout")
	}
	if f.fault != "" {
		*into = Interface{}
		return unreadable("bad-object", o.offset, "an interface object "+f.fault)
	}
	return f.skippedName(o)
}
