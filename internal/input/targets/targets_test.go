package targets

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/unicode"
)

func readAll(t *testing.T, r io.Reader) (lines []string) {
	t.Helper()
	for line, err := range Read(r, Options{}) {
		switch {
		case err != nil:
			lines = append(lines, err.Error())
		case line.Err != nil:
			lines = append(lines, fmt.Sprint(line.Number, " ! ", line.Err))
		case strings.ContainsFunc(line.Host, func(r rune) bool { return r <= ' ' || r >= 0x7f && r <= 0xa0 }):
			t.Fatalf("accepted %q", line.Host)
		default:
			lines = append(lines, fmt.Sprint(line.Number, " ", line.Host))
		}
	}
	return lines
}

func TestRead(t *testing.T) {
	list := "# routers\n192.0.2.1\n\n  FD00::1\t# core\n\"Edge-1.example.\",,\n10.0.0.256\n10.0.0.0/8\na b\n" +
		strings.Repeat("x", 100_000) + "\n\x1b[2J\nfe80::1%eth0"
	want := []string{
		"2 192.0.2.1", "4 FD00::1", "5 Edge-1.example.",
		`6 ! "10.0.0.256" is neither an IP address nor a host name`,
		`7 ! "10.0.0.0/8" is a prefix: give single addresses`,
		`8 ! "a b" has several fields: expected one address or host name, or choose one with --column`,
		"9 ! the line is over the limit of 4096 bytes",
		`10 ! "\x1b[2J" is neither an IP address nor a host name`,
		"11 fe80::1%eth0",
	}
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String(list)
		return text
	}
	for name, text := range map[string]string{
		"plain":           list,
		"final newline":   list + "\n",
		"mark":            "\ufeff" + list,
		"CRLF":            strings.ReplaceAll(list, "\n", "\r\n"),
		"CR":              strings.ReplaceAll(list, "\n", "\r"),
		"UTF-16":          utf16(unicode.LittleEndian, unicode.UseBOM),
		"unmarked UTF-16": utf16(unicode.BigEndian, unicode.IgnoreBOM),
	} {
		for _, r := range []io.Reader{strings.NewReader(text), iotest.OneByteReader(strings.NewReader(text))} {
			if got := readAll(t, r); !slices.Equal(got, want) {
				t.Errorf("%s: %q", name, got)
			}
		}
	}
}

func TestFailureToReadEndsTheList(t *testing.T) {
	broken := errors.New("broken")
	var got []error
	// The failure cuts 192.0.2.25 short, and what is left must not be traced.
	for _, err := range Read(io.MultiReader(strings.NewReader("192.0.2.1\n192.0.2.2"), iotest.ErrReader(broken)), Options{}) {
		got = append(got, err)
	}
	if !slices.Equal(got, []error{nil, broken}) {
		t.Error(got)
	}
}

// FuzzRead holds the stream, in any pieces, to the whole file.
func FuzzRead(f *testing.F) {
	for _, seed := range []string{"192.0.2.1\r\n\r\n::1 # x\rname", "\xff\xfea\x00\n\x00", "fe80::1%\x1b\n1.2.3\n\"a\";", "T,,\nname,ip\n\"a\nb\",::1", "[g]\nr[1:3] ansible_host=a"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		got := readAll(t, bytes.NewReader(raw))
		if pieces := readAll(t, iotest.OneByteReader(bytes.NewReader(raw))); !slices.Equal(got, pieces) {
			t.Errorf("whole %q, in pieces %q", got, pieces)
		}
	})
}
