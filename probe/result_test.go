package probe

import (
	"encoding/binary"
	"testing"

	"github.com/whichhop/whichhop/icmpext"
)

func TestReadReplyIgnoresWhatDoesNotApply(t *testing.T) {
	for _, c := range []struct {
		local bool
		code  byte
		want  Reply
	}{
		{true, 0, Reply{Active: true, IPv4: true, IPv6: true}},
		{false, 0, Reply{State: icmpext.StateStale}},
		{true, 2, Reply{Code: icmpext.NoSuchInterface}},
		{false, 3, Reply{Code: icmpext.NoSuchTableEntry}},
	} {
		request := &icmpext.ProbeRequest{Family: icmpext.IPv4, Local: c.local}
		message := []byte{43, c.code, 0, 0, 0, 1, 1, 0b011_11_111}
		if got := readReply(request, message); got != nil {
			t.Errorf("a wrong checksum gave %+v", got)
		}
		binary.BigEndian.PutUint16(message[2:], icmpext.Checksum(message))
		if got := readReply(request, message); got == nil || *got != c.want {
			t.Errorf("%+v: got %+v", c, got)
		}
	}
}
