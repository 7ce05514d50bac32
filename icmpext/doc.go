// Package icmpext parses and builds ICMP errors that carry extensions
// (RFC 4884), and PROBE messages (RFC 8335). It does no I/O.
//
// Parsing into a reused value and appending to a buffer with room allocate
// nothing. Parsed byte slices borrow from the input. The zero value of a field
// means that it is absent from the wire.
package icmpext
