package icmpext

import "errors"

var (
	// ErrDiscard matches a [Problem] for which a receiver drops the message.
	ErrDiscard = errors.New("the message must be discarded")
	// ErrUnreadable matches a [Problem] that costs the extension, or one of
	// its objects. The rest of the message has been parsed and can be used.
	ErrUnreadable = errors.New("the extension is unreadable")
	// ErrType means that the ICMP type is not one that the call handles.
	ErrType = errors.New("not an ICMP type of this kind of message")
	// ErrTooLong means that a value does not fit in its message.
	ErrTooLong = errors.New("too long for the message")
	// ErrValue means that a value has no valid encoding.
	ErrValue = errors.New("the value cannot be encoded")

	errClassTaken = errors.New("the multipath and underlay classes must differ, and cannot be 1, 2, 3, 5 or 7")
)

// Problem is a fault in a received message. Match it with [errors.Is] against
// [ErrDiscard] or [ErrUnreadable].
type Problem struct {
	// Kind is a stable name for the fault, such as "duplicate-role".
	Kind string
	// Offset is where the faulty part starts in the bytes that were parsed.
	Offset  int
	Message string
	discard bool
}

func (p *Problem) Error() string { return p.Message }

// Unwrap returns [ErrDiscard] or [ErrUnreadable].
func (p *Problem) Unwrap() error {
	if p.discard {
		return ErrDiscard
	}
	return ErrUnreadable
}

func discard(kind string, offset int, message string) *Problem {
	return &Problem{Kind: kind, Offset: offset, Message: message, discard: true}
}

func unreadable(kind string, offset int, message string) *Problem {
	return &Problem{Kind: kind, Offset: offset, Message: message}
}

// worse returns the problem to report of two, either of which may be nil.
func worse(first, second *Problem) *Problem {
	if first == nil || second != nil && second.discard && !first.discard {
		return second
	}
	return first
}

func (p *Problem) orNil() error {
	if p == nil {
		return nil
	}
	return p
}
