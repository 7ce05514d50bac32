package probe_test

import (
	"context"
	"fmt"
	"net/netip"

	"github.com/whichhop/whichhop/probe"
)

// Ask this host about its loopback interface. The output depends on whether it
// answers PROBE.
func ExampleRun() {
	proxy := netip.MustParseAddr("127.0.0.1")
	for result, err := range probe.Run(context.Background(), proxy, probe.ByName("lo"), probe.Options{Count: 1}) {
		switch {
		case err != nil:
			fmt.Println(err)
		case result.Reply != nil:
			fmt.Println("code", result.Reply.Code, "active", result.Reply.Active)
		case result.Error != nil:
			fmt.Println(result.Error.Reason, "from", result.Error.From)
		default:
			fmt.Println("no reply")
		}
	}
}

func ExampleQuery() {
	fmt.Println(probe.ByName("swp1"))
	fmt.Println(probe.ByIndex(7))
	fmt.Println(probe.ByAddress(netip.MustParseAddr("fe80::1")))
	// Output:
	// name "swp1"
	// index 7
	// address fe80::1
}
