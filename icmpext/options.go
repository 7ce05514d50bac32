package icmpext

import "cmp"

// Object classes. The multipath and underlay objects have none assigned, so
// theirs come from the private range and can be changed in [Options].
const (
	classMPLS           = 1
	classInterface      = 2
	classIdentification = 3
	classInformation    = 4
	classNode           = 5
	classSubIP          = 7

	DefaultMultipathClass = 247
	DefaultUnderlayClass  = 248
)

// Layout is an arrangement of the class 2 object. Nothing on the wire says
// which one a sender used.
type Layout uint8

// The layouts of the class 2 object.
const (
	LayoutRFC5837 Layout = iota
	Layout2007           // draft-atlas-icmp-unnumbered-03
)

// Options holds what both ends must agree on. The zero value gives the defaults.
type Options struct {
	MultipathClass uint8
	UnderlayClass  uint8
	Layout         Layout
	// Class7 sends the outgoing sub-IP component as class 7, beside the
	// outgoing interface. Otherwise it is a class 2 role and replaces the
	// outgoing interface. Both forms are always read.
	Class7 bool
	// Lenient also looks for an extension at byte 128 of the quote, where
	// routers that get the length field wrong put it.
	Lenient bool
}

func (o Options) multipathClass() uint8 { return cmp.Or(o.MultipathClass, DefaultMultipathClass) }
func (o Options) underlayClass() uint8  { return cmp.Or(o.UnderlayClass, DefaultUnderlayClass) }

// Validate reports a class that collides with another.
func (o Options) Validate() error {
	for _, class := range []uint8{o.multipathClass(), o.underlayClass()} {
		switch class {
		case classMPLS, classInterface, classIdentification, classNode, classSubIP:
			return errClassTaken
		}
	}
	if o.multipathClass() == o.underlayClass() {
		return errClassTaken
	}
	return nil
}
