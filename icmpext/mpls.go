package icmpext

// Label is one entry of an MPLS label stack (RFC 4950).
type Label struct {
	Label        uint32 `json:"label"`
	TrafficClass uint8  `json:"tc"`
	Bottom       bool   `json:"bottom"`
	TTL          uint8  `json:"ttl"`
}

const ctypeLabelStack = 1

func parseLabels(stack []Label, b []byte) []Label {
	for ; len(b) >= 4; b = b[4:] {
		v := be.Uint32(b)
		stack = append(stack, Label{Label: v >> 12, TrafficClass: uint8(v>>9) & 7, Bottom: v&0x100 != 0, TTL: uint8(v)})
	}
	return stack
}

func appendLabels(b []byte, stack []Label) []byte {
	if len(stack) == 0 {
		return b
	}
	b, start := beginObject(b)
	for _, l := range stack {
		b = be.AppendUint32(b, l.Label<<12|uint32(l.TrafficClass&7)<<9|uint32(bitIf(l.Bottom, 1))<<8|uint32(l.TTL))
	}
	return endObject(b, start, classMPLS, ctypeLabelStack)
}

func bitIf(set bool, bit uint8) uint8 {
	if set {
		return bit
	}
	return 0
}
