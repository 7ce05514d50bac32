package style

import (
	"os"

	"golang.org/x/sys/windows"
)

// takesSequences asks a console to obey escape sequences, which the classic one would
// print. It is left that way, as it does no harm to other programs.
func takesSequences(console *os.File) bool {
	const wanted = windows.ENABLE_PROCESSED_OUTPUT | windows.ENABLE_VIRTUAL_TERMINAL_PROCESSING
	var mode uint32
	handle := windows.Handle(console.Fd())
	return windows.GetConsoleMode(handle, &mode) == nil && windows.SetConsoleMode(handle, mode|wanted) == nil
}
