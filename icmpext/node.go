package icmpext

import "net/netip"

// Node is the node identification object, class 5. It tells routers apart
// when they answer from the same address.
type Node struct {
	Name    Name       `json:"name,omitzero"`
	Address netip.Addr `json:"address,omitzero"`
}

// The object has the address and name of class 2, under the same bits.
func (n *Node) parse(o *object) *Problem {
	var i Interface
	f := fields{b: o.payload}
	i.read(&f, o.ctype&(hasAddress|hasName))
	if f.fault != "" {
		return unreadable("bad-object", o.offset, "the node object "+f.fault)
	}
	if *n == (Node{}) {
		*n = Node{Name: i.Name, Address: i.Address}
	}
	return f.skippedName(o)
}

func (n *Node) appendObject(b []byte) []byte {
	i := Interface{Name: n.Name, Address: n.Address}
	return i.appendObject(b, classNode, 0)
}
