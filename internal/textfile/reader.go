package textfile

import "io"

// NewReader streams text as UTF-8 without a byte-order mark. Line ends stay as they are.
func NewReader(r io.Reader) io.Reader { return decoded(r) }
