// Command eyewall runs and operates Eyewall clusters.
package main

import (
	"os"

	"github.com/eyewall-io/eyewall/internal/front/cli"
)

func main() { os.Exit(cli.Main(os.Args[1:], os.Stdin, os.Stdout, os.Stderr)) }
