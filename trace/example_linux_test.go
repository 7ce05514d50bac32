package trace_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/whichhop/whichhop/trace"
)

func ExampleRun() {
	result, err := trace.Run(context.Background(), netip.MustParseAddr("127.0.0.1"), trace.Options{
		OnHop: func(hop trace.Hop) {
			for _, r := range hop.Responders {
				fmt.Println(hop.TTL, r.Address)
			}
		},
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("reached:", result.Reached)
	// Output:
	// 1 127.0.0.1
	// reached: true
}
