package capture

import (
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/whichhop/whichhop/icmpext"
)

var (
	// dumpLine is a line of tcpdump -x, xxd, hexdump -C or Wireshark.
	dumpLine  = regexp.MustCompile(`(?i)^\s*(?:0x)?([0-9a-f]{4,8})(?::\s+|\s{2,})([0-9a-f]{2}.*)`)
	separator = regexp.MustCompile(`(?i)0x|\\x|[\s\pZ:,-]+`)
)

// Hex reads packets from hexadecimal text, as people paste it.
func Hex(text string) (frames []Frame, err error) {
	packets, err := dumped(text)
	if packets == nil && err == nil {
		packets = make([][]byte, 1)
		packets[0], err = digits(text)
	}
	if err != nil {
		return nil, err
	}
	for i, b := range packets {
		if len(b) < 8 {
			return nil, errors.New("under 8 bytes of hex, which is less than an ICMP header")
		}
		frames = append(frames, Frame{Number: i + 1, Link: firstLayer(b), Data: b})
	}
	return frames, nil
}

// dumped reads a dump with offsets, in which offset 0 starts a packet. It
// returns nil for text that has no such line.
func dumped(text string) (packets [][]byte, err error) {
	for n, line := range strings.Split(text, "\n") {
		match := dumpLine.FindStringSubmatch(line)
		if match == nil {
			continue
		}
		offset, _ := strconv.ParseInt(match[1], 16, 64)
		if offset == 0 {
			packets = append(packets, nil)
		} else if packets == nil {
			continue
		}
		last := &packets[len(packets)-1]
		if int(offset) != len(*last) {
			return nil, fmt.Errorf("line %d: the offset is %#x, and %#x bytes came before it", n+1, offset, len(*last))
		}
		// The text column follows a wider gap than any between the bytes.
		gap := "  "
		if len(match[2]) > 2 && match[2][2] == ' ' {
			gap = "   "
		}
		column, _, _ := strings.Cut(match[2], gap)
		column, _, _ = strings.Cut(column, "|")
		b, err := digits(column)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", n+1, err)
		}
		*last = append(*last, b...)
	}
	return packets, nil
}

func digits(text string) (b []byte, err error) {
	for _, word := range separator.Split(text, -1) {
		if len(word) == 1 { // as in 0xb or 8:0:27
			word = "0" + word
		}
		if b, err = hex.AppendDecode(b, []byte(word)); err != nil {
			return nil, fmt.Errorf("%.20q is not whole bytes in hexadecimal", word)
		}
	}
	return b, nil
}

// firstLayer tells where a packet starts. No ICMP type that is read begins as
// an IP header does.
func firstLayer(b []byte) LinkType {
	holdsICMP := func(b []byte) bool {
		p, ok := icmpext.ParsePacket(b)
		return ok && p.Protocol == icmpext.FamilyOf(p.Source).ICMP()
	}
	if holdsICMP(typed(b, 12, 14)) {
		return Ethernet
	}
	if _, ok := icmpext.ParsePacket(b); ok {
		return RawIP
	}
	return BareICMP
}
