package report

import (
	"encoding/json"
	"fmt"
	"io"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"
)

// JSON writes a value as one line. What a terminal would act on is escaped,
// which encoding/json does only for the first 32 characters.
func JSON[T any](w io.Writer, value T) error {
	raw, err := json.Marshal(value)
	if err != nil {
		return err
	}
	line := make([]byte, 0, len(raw)+1)
	for _, r := range string(raw) {
		if r < unicode.MaxASCII || unicode.IsGraphic(r) {
			line = utf8.AppendRune(line, r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			line = fmt.Appendf(line, `\u%04x`, unit)
		}
	}
	_, err = w.Write(append(line, '\n'))
	return err
}
