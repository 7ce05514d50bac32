//go:build !linux

package doctor

import "github.com/whichhop/whichhop/internal/router/policy"

// Examine reports that this system cannot answer.
func Examine(*policy.Policy, string, string) []Check {
	return []Check{{"system", Failure, "serve works only on Linux", "run it on a Linux router"}}
}
