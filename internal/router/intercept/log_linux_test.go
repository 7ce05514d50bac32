package intercept

import (
	"testing"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

func FuzzNetlinkMessages(f *testing.F) {
	header := func(kind uint16) []byte { return append(nlattr.Begin(nil, kind, 0), 0, 0, 0, 0) }
	f.Add(nlattr.End(nlattr.Append(nlattr.Append(header(logPacket), attrPrefix, []byte(routedWithHop+"\x00")...), attrPayload, 0x45)))
	f.Add(nlattr.End(nlattr.Append(header(queuePacket), heldHeader, 0, 0, 0, 1, 8, 0, 1)))
	f.Fuzz(func(t *testing.T, b []byte) {
		l, p := Log{unread: b}, Packet{}
		for n := 1; l.Next(&p); n++ {
			if p.Kind == "" || n > len(b)/16 {
				t.Fatalf("packet %d: %+v", n, p)
			}
		}
	})
}
