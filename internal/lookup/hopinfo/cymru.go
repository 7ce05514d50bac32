package hopinfo

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/whichhop/whichhop/trace"
)

// startCymru asks for the number of an address's AS, and then for its name. The
// number is kept even if the name does not come in time.
func startCymru(ctx context.Context, a netip.Addr) func() trace.AS {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	var found atomic.Pointer[trace.AS]
	found.Store(&trace.AS{})
	go func() {
		defer cancel()
		records, _ := net.DefaultResolver.LookupTXT(ctx, originName(a)) // a failure leaves the AS unknown
		number := origin(records, a)
		if number == 0 {
			return
		}
		found.Store(&trace.AS{Number: number})
		records, _ = net.DefaultResolver.LookupTXT(ctx, fmt.Sprintf("AS%d.asn.cymru.com.", number))
		found.Store(&trace.AS{Number: number, Name: asName(records)})
	}()
	return func() trace.AS {
		<-ctx.Done()
		return *found.Load()
	}
}

// originName is the address reversed, as for a PTR record, in Team Cymru's zone.
func originName(a netip.Addr) string {
	var name strings.Builder
	for _, b := range slices.Backward(a.AsSlice()) {
		if a.Is4() {
			fmt.Fprintf(&name, "%d.", b)
		} else {
			fmt.Fprintf(&name, "%x.%x.", b&15, b>>4)
		}
	}
	if a.Is4() {
		return name.String() + "origin.asn.cymru.com."
	}
	return name.String() + "origin6.asn.cymru.com."
}

// origin reads records of the form "NUMBER... | PREFIX | ...". The longest prefix
// that holds the address decides, and of its origins the lowest, since DNS gives
// records in any order.
func origin(records []string, a netip.Addr) (number uint32) {
	longest := -1
	for _, record := range records {
		fields := strings.Split(record, "|")
		if len(fields) < 2 {
			continue
		}
		prefix, err := netip.ParsePrefix(strings.TrimSpace(fields[1]))
		if err != nil || !prefix.Contains(a) {
			continue
		}
		for word := range strings.FieldsSeq(fields[0]) {
			n, err := strconv.ParseUint(word, 10, 32)
			if err == nil && n != 0 && (prefix.Bits() > longest || prefix.Bits() == longest && uint32(n) < number) {
				number, longest = uint32(n), prefix.Bits()
			}
		}
	}
	return number
}

// asName reads a record of the form "NUMBER | COUNTRY | REGISTRY | DATE | NAME".
func asName(records []string) string {
	for _, record := range records {
		if fields := strings.SplitN(record, "|", 5); len(fields) == 5 {
			return strings.TrimSpace(fields[4])
		}
	}
	return ""
}
