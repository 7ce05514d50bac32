//go:build !windows

package style

import "os"

func takesSequences(*os.File) bool { return true }
