package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/whichhop/whichhop/icmpext"
)

// wireFlags are the flags of every command that reads extensions.
type wireFlags struct {
	multipathClass, underlayClass uint8
	layout                        *choice
	strict                        bool
}

func addWireFlags(cmd *cobra.Command) *wireFlags {
	w := &wireFlags{layout: choiceFlag(cmd, "layout", "how routers lay out interface objects", "rfc5837", "2007")}
	f := cmd.Flags()
	f.Uint8Var(&w.multipathClass, "multipath-class", icmpext.DefaultMultipathClass, "class `number` of the multipath object")
	f.Uint8Var(&w.underlayClass, "underlay-class", icmpext.DefaultUnderlayClass, "class `number` of the underlay object")
	f.BoolVar(&w.strict, "strict", false, "read an extension only where the length field puts it")
	return w
}

func (w *wireFlags) options() (icmpext.Options, error) {
	o := icmpext.Options{MultipathClass: w.multipathClass, UnderlayClass: w.underlayClass, Lenient: !w.strict}
	if w.layout.value == "2007" {
		o.Layout = icmpext.Layout2007
	}
	if w.multipathClass == 0 || w.underlayClass == 0 {
		return o, errors.New("an object class must be from 1 to 255")
	}
	return o, o.Validate()
}
