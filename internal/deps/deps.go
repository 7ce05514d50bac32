// Package deps pins modules until their first use.
package deps

import (
	_ "charm.land/bubbletea/v2"                                 // watch
	_ "charm.land/lipgloss/v2"                                  // watch
	_ "github.com/charmbracelet/x/ansi"                         // watch
	_ "github.com/coreos/go-systemd/v22/daemon"                 // serve
	_ "github.com/maxmind/mmdbwriter"                           // tests
	_ "github.com/oschwald/maxminddb-golang/v2"                 // trace
	_ "github.com/prometheus/client_golang/prometheus/promhttp" // exporter
	_ "github.com/spf13/cobra/doc"                              // man pages
)
