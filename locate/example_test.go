package locate_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/whichhop/whichhop/locate"
	"github.com/whichhop/whichhop/trace"
)

func ExampleRun() {
	targets := []trace.Target{{Address: netip.MustParseAddr("192.0.2.1")}}
	result, err := locate.Run(context.Background(), targets, locate.Options{LossPercent: 0.5})
	if err != nil {
		log.Fatal(err)
	}
	for _, fault := range result.Faults {
		fmt.Printf("%q\n", fault.Message)
	}
	fmt.Printf("%q\n", result.Summary)
}
