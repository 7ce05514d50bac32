package report

import (
	"time"

	"github.com/whichhop/whichhop/trace"
)

// Made says from where and when a result was made, as in "from a (10.1.0.1) at
// 2026-01-02 15:04:05 UTC". It leaves out what is not known.
func Made(source trace.Source, started time.Time) string {
	from := join(" ", Escape(source.Name), address(source.Address))
	if source.Name != "" && source.Address.IsValid() {
		from = Escape(source.Name) + " (" + address(source.Address) + ")"
	}
	if started.IsZero() {
		return prefixed("from ", from)
	}
	return join(" ", prefixed("from ", from), "at "+started.UTC().Format(time.DateTime+" MST"))
}

// Timestamp is a time for a program to read, or "" for the zero time.
func Timestamp(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.UTC().Format("2006-01-02T15:04:05.000Z")
}
