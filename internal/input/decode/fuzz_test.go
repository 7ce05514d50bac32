package decode_test

import (
	"bytes"
	"strings"
	"testing"

	"github.com/whichhop/whichhop/internal/input/capture"
	"github.com/whichhop/whichhop/internal/input/decode"
	"github.com/whichhop/whichhop/internal/view/report"
)

// FuzzInput reads its input both as a capture and as a hex dump, and prints it.
func FuzzInput(f *testing.F) {
	const request = "\x45\x00\x00\x28\x00\x00\x00\x00\x40\x01\x00\x00\x0a\x00\x00\x01\x0a\x00\x00\x02" +
		"\x2a\x00\xd4\xfd\x00\x01\x01\x01\x20\x00\xdc\xf4\x00\x08\x03\x02\x00\x00\x00\x01"
	zeros := func(n int) string { return strings.Repeat("\x00", n) }
	f.Add([]byte("\xa1\xb2\xc3\xd4" + zeros(19) + "\x65" + zeros(11) + "\x28" + zeros(3) + "\x28" + request))
	f.Add([]byte("\x0a\x0d\x0d\x0a\x00\x00\x00\x10\x1a\x2b\x3c\x4d" + zeros(7) + "\x01\x00\x00\x00\x14\x00\x65" + zeros(13) + "\x06\x00\x00\x00\x48" + zeros(15) + "\x28\x00\x00\x00\x28" + request + zeros(4)))
	f.Add([]byte("0x0000:  2a00 d4fd 0001 0101 2000 dcf4 0008 0302  *...\n0x0010:  0000 0001"))
	f.Add([]byte("0b00 0000 0020 0000" + strings.Repeat("00", 128) + "20000000 0010f800 000c0204 00010000 0a000001 00080202 041b5b00"))
	f.Add([]byte("000000 0b 00 00 00  >....<\n000004 00 00 00 00\n*\n000088"))
	f.Fuzz(func(t *testing.T, input []byte) {
		var decoder decode.Decoder
		show := func(frame *capture.Frame) {
			record, _ := decoder.Decode(frame)
			if record == nil {
				return
			}
			var out bytes.Buffer
			if (&report.Records{Out: &out, Lint: true}).Write(record) != nil || report.JSON(&out, record) != nil || bytes.ContainsAny(out.Bytes(), "\x1b\r\x00") {
				t.Errorf("printed %q", &out)
			}
		}
		frames, _ := capture.Hex(string(input))
		for i := range frames {
			show(&frames[i])
		}
		if r, err := capture.NewReader(bytes.NewReader(input)); err == nil {
			for frame := new(capture.Frame); r.Next(frame) == nil; {
				show(frame)
			}
		}
	})
}
