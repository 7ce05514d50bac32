package trace_test

import (
	"context"
	"fmt"
	"log"
	"net/netip"

	"github.com/whichhop/whichhop/trace"
)

func ExampleRunBulk() {
	requests := make(chan trace.Request)
	go func() {
		defer close(requests)
		for _, address := range []string{"127.0.0.1", "127.0.0.2", "224.0.0.1"} {
			requests <- trace.Request{Target: trace.Target{Address: netip.MustParseAddr(address)}}
		}
	}()
	err := trace.RunBulk(context.Background(), requests, trace.BulkOptions{Rate: 500}, func(o trace.Outcome) {
		if o.Err != nil {
			fmt.Println(o.Err)
			return
		}
		fmt.Println(o.Result.Target.Address, "reached:", o.Result.Reached)
	})
	if err != nil {
		log.Fatal(err)
	}
	// Unordered output:
	// 127.0.0.1 reached: true
	// 127.0.0.2 reached: true
	// 224.0.0.1 is not the address of one host
}
