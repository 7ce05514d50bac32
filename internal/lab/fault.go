package lab

import "fmt"

// Fault is what a broken cable does to packets. It tells neither end: the link
// stays up, and ARP and neighbour discovery still cross it.
type Fault struct {
	// LossPercent of packets are lost, at random. At 100 the cable is a black hole.
	LossPercent float64
	// MTU, unless it is zero, is the size of the largest IP packet that passes.
	MTU int
	// OneWay spares the packets that arrive on the interface named.
	OneWay bool
}

// String says what the fault loses.
func (f Fault) String() string {
	some, large := fmt.Sprintf("%v%% of packets", f.LossPercent), fmt.Sprintf("every packet over %d bytes", f.MTU)
	switch {
	case f.LossPercent == 100:
		return "every packet"
	case f.MTU == 0:
		return some
	case f.LossPercent == 0:
		return large
	}
	return some + " and " + large
}

// Port is one end of a cable.
type Port struct{ Node, Interface string }

func (p Port) String() string { return p.Node + " " + p.Interface }
