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
	dumpLine = regexp.MustCompile(`(?i)^(?:0x)?([0-9a-f]{4,8})(?::\s+|\s{2,})([0-9a-f]{2}.*)`)
	// odLine is a line of od -Ax -tx1, or the lone offset that ends its dump and hexdump's.
	odLine    = regexp.MustCompile(`(?i)^([0-9a-f]{6,8})(?:$| ([0-9a-f]{2}(?: .*)?$))`)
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
	var row []byte // the bytes of the line before
	starred, room := false, maxRecord
	for n, line := range strings.Split(text, "\n") {
		if line = strings.TrimSpace(line); line == "*" && packets != nil {
			starred = true
			continue
		}
		match := dumpLine.FindStringSubmatch(line)
		if match == nil {
			match = odLine.FindStringSubmatch(line)
		}
		if match == nil || match[2] == "" && !starred {
			continue
		}
		offset, _ := strconv.ParseInt(match[1], 16, 64)
		if offset == 0 && !starred {
			packets = append(packets, nil)
		} else if packets == nil {
			continue
		}
		last := &packets[len(packets)-1]
		// A star stands for as many copies of the line before as reach the next offset.
		for ; starred && len(row) > 0 && int64(len(*last)) < offset; *last = append(*last, row...) {
			if room -= len(row); room < 0 {
				return nil, fmt.Errorf("line %d: the lines with a * stand for over %d bytes", n+1, maxRecord)
			}
		}
		if starred = false; offset != int64(len(*last)) {
			return nil, fmt.Errorf("line %d: the offset is %#x, and %#x bytes came before it", n+1, offset, len(*last))
		}
		if row, err = digits(byteColumn(match[2])); err != nil {
			return nil, fmt.Errorf("line %d: %w", n+1, err)
		}
		*last = append(*last, row...)
	}
	if starred {
		return nil, errors.New("the dump ends with a *, and no offset says how many lines that stands for")
	}
	return packets, nil
}

// byteColumn cuts off the text column, which follows a mark or a wider gap than any between the bytes.
func byteColumn(line string) string {
	gap := "  "
	if len(line) > 2 && line[2] == ' ' {
		gap = "   "
	}
	line, _, _ = strings.Cut(line, gap)
	if mark := strings.IndexAny(line, "|>"); mark >= 0 {
		return line[:mark]
	}
	return line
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
	var c Contents
	if c.Open(&Frame{Link: Ethernet, Data: b}) == nil && c.Bytes != nil && c.Packet.Protocol == icmpext.FamilyOf(c.Packet.Source).ICMP() {
		return Ethernet
	}
	if _, ok := icmpext.ParsePacket(b); ok {
		return RawIP
	}
	return BareICMP
}
