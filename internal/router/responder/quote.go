package responder

import (
	"github.com/whichhop/whichhop/icmpext"
)

// usualQuote is the only length after which traceroute, tshark and tcpdump find an extension.
const usualQuote = 128

// cutQuote shortens the quote of a message that has objects. It returns how
// much of it must stay, even if that leaves room for fewer multipath members.
func (r *Responder) cutQuote() (needed int) {
	m := &r.message
	if len(m.Quote) <= usualQuote || m.Extensions.IsZero() {
		return 0
	}
	needed = usualQuote + tunnelOverhead(m.Quote)
	limit, word := needed, 4
	if m.Family == icmpext.IPv6 {
		word = 8
	}
	// Whole words, so that no padding passes for the packet's own bytes, or goes over the cap.
	if limit += word - 1; r.Policy.MaxQuote != 0 {
		limit = int(r.Policy.MaxQuote)
	}
	m.Quote = m.Quote[:min(len(m.Quote), limit/word*word)]
	return min(needed, len(m.Quote))
}

// tunnelOverhead returns the bytes that precede the IP packet inside a tunnel's
// packet, or zero for any other. The head-end then has a usual quote of its own to pass on.
func tunnelOverhead(packet []byte) int {
	outer, ok := icmpext.ParsePacket(packet)
	if !ok || outer.LaterFragment {
		return 0
	}
	// A router on the way cannot know the ports of others' tunnels, so the bytes decide.
	for _, read := range tunnelReaders {
		_, payload, err := read(&outer)
		if err == nil {
			payload, err = payload.Untagged()
		}
		if _, holdsIP := icmpext.ParsePacket(payload.Bytes); err == nil && payload.IsIP() && holdsIP {
			return min(len(packet), outer.Length) - len(payload.Bytes)
		}
	}
	return 0
}
