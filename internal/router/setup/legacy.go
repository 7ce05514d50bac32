package setup

import (
	"cmp"
	"errors"
	"io/fs"
	"slices"
	"strings"
)

// legacyTables returns the iptables-legacy tables that may exist, and the file
// that would have told for certain. Asking the kernel for a table would create it.
func legacyTables(proc fs.FS) (tables []string, unread string) {
	for _, family := range []string{"ip", "ip6"} {
		file := "net/" + family + "_tables_names"
		names, err := fs.ReadFile(proc, file)
		tables = append(tables, strings.Fields(string(names))...)
		if err == nil || errors.Is(err, fs.ErrNotExist) {
			continue
		}
		// Only root may read that file. But where iptables is a module, so is each table.
		modules, _ := fs.ReadFile(proc, "modules")
		loaded := func(module string) bool { return strings.Contains("\n"+string(modules), "\n"+module+" ") }
		for _, table := range []string{"filter", "nat", "mangle", "raw", "security"} {
			if !loaded(family+"_tables") || loaded(family+"table_"+table) {
				tables, unread = append(tables, table), cmp.Or(unread, "/proc/"+file)
			}
		}
	}
	slices.Sort(tables)
	return slices.Compact(tables), unread
}
