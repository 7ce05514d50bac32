// Whichhop traces network paths and names the routers, interfaces, parallel
// paths and underlay nodes on them. It also makes Linux routers give those
// answers. Run "whichhop --help" for its commands.
package main

import (
	"os"

	"github.com/whichhop/whichhop/internal/cli"
)

func main() {
	os.Exit(cli.Main(os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}
