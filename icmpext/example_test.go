package icmpext_test

import (
	"fmt"
	"log"

	"github.com/whichhop/whichhop/icmpext"
)

func Example() {
	sent := icmpext.Message{Family: icmpext.IPv4, Type: icmpext.IPv4.TimeExceeded(), Quote: []byte("the expired packet")}
	sent.Extensions.Incoming = icmpext.Interface{Index: 2, Name: icmpext.NameOf("swp1"), MTU: 1500}
	b, err := sent.Append(nil, icmpext.Options{})
	if err != nil {
		log.Fatal(err)
	}

	var m icmpext.Message
	if err := m.Parse(icmpext.IPv4, b, icmpext.Options{Lenient: true}); err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%v on %q, MTU %d\n", m.Reason(), m.Extensions.Incoming.Name, m.Extensions.Incoming.MTU)
	// Output: time exceeded on "swp1", MTU 1500
}
