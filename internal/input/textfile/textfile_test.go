package textfile

import (
	"bytes"
	"strings"
	"testing"
)

func FuzzLinesAgreeWithDecode(f *testing.F) {
	for _, text := range []string{"a\r\nb\rc\n\nd", "\xEF\xBB\xBFa\n", "\xFF\xFEa\x00\r\x00\n\x00", "\x00a\x00\n"} {
		f.Add([]byte(text))
	}
	f.Fuzz(func(t *testing.T, raw []byte) {
		whole, err := Decode(raw)
		if err != nil {
			return
		}
		var want, got []string
		for line := range strings.Lines(string(whole)) {
			want = append(want, strings.TrimSuffix(line, "\n"))
		}
		for line, err := range Lines(bytes.NewReader(raw), len(whole)) {
			if got = append(got, line); err != nil {
				t.Fatal(err)
			}
		}
		if len(got) != len(want) || strings.Join(got, "\n") != strings.Join(want, "\n") {
			t.Errorf("got %q, want %q", got, want)
		}
	})
}
