package icmpext

// Reason is what an ICMP error means, in either family.
type Reason uint8

// The reasons. NotAnError is every ICMP type that [Message] does not handle.
const (
	NotAnError Reason = iota
	TimeExceeded
	ReassemblyTimeout
	NetworkUnreachable
	HostUnreachable
	ProtocolUnreachable
	PortUnreachable
	Prohibited
	OtherUnreachable
	TooBig
	ParameterProblem
)

var unreachable4 = [...]Reason{
	0: NetworkUnreachable, 1: HostUnreachable, 2: ProtocolUnreachable, 3: PortUnreachable, 4: TooBig,
	5: OtherUnreachable, 6: NetworkUnreachable, 7: HostUnreachable, 8: NetworkUnreachable, 9: Prohibited,
	10: Prohibited, 11: NetworkUnreachable, 12: HostUnreachable, 13: Prohibited,
}

var unreachable6 = [...]Reason{
	0: NetworkUnreachable, 1: Prohibited, 2: HostUnreachable, 3: HostUnreachable, 4: PortUnreachable,
	5: Prohibited, 6: Prohibited,
}

// TimeExceeded returns the family's ICMP type for Time Exceeded.
func (f Family) TimeExceeded() uint8 { return f.pick(11, 3) }

// Reason returns the meaning of an ICMP type and code of this family.
func (f Family) Reason(typ, code uint8) Reason {
	switch {
	case typ == f.TimeExceeded() && code == 1:
		return ReassemblyTimeout
	case typ == f.TimeExceeded():
		return TimeExceeded
	case typ == f.pick(12, 4):
		return ParameterProblem
	case f == IPv6 && typ == 2:
		return TooBig
	case typ != f.pick(3, 1):
		return NotAnError
	case f == IPv4 && int(code) < len(unreachable4):
		return unreachable4[code]
	case f == IPv6 && int(code) < len(unreachable6):
		return unreachable6[code]
	}
	return OtherUnreachable
}

func (r Reason) String() string {
	return [...]string{
		"not an error", "time exceeded", "reassembly time exceeded", "network unreachable", "host unreachable",
		"protocol unreachable", "port unreachable", "prohibited", "unreachable", "packet too big", "parameter problem",
	}[min(r, ParameterProblem)]
}

// parameterProblems6 has the codes of RFC 4443, RFC 7112, RFC 8754 and, from 5 on, RFC 8883.
var parameterProblems6 = [...]string{
	1: "unknown next header", 2: "unknown option", 3: "first fragment lacks some headers", 4: "bad header after segment routing",
	5: "next header unknown to a router on the way", 6: "extension header too big", 7: "extension header chain too long",
	8: "too many extension headers", 9: "too many options in extension header", 10: "option too big",
}

// Describe returns an ICMP type and code of this family in words: the [Reason],
// and what the code adds to it, as in "unreachable: headers too long".
func (f Family) Describe(typ, code uint8) string {
	const headersTooLong = 8
	reason := f.Reason(typ, code)
	switch {
	case f == IPv6 && reason == OtherUnreachable && code == headersTooLong:
		return reason.String() + ": headers too long"
	case f == IPv6 && reason == ParameterProblem && code != 0 && int(code) < len(parameterProblems6):
		return reason.String() + ": " + parameterProblems6[code]
	}
	return reason.String()
}
