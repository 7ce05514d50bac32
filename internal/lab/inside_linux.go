package lab

import (
	"fmt"
)

// On runs a command, or else a shell, on a node of the lab that this process was
// started in, and returns its exit status. The command ends with the lab.
func (s Session) On(node string, command []string) (int, error) {
	ctx, stop := untilTerminated()
	defer stop()
	l, owner, err := join()
	if err != nil {
		return 0, err
	}
	defer l.Close()
	n, err := l.find(node)
	if err != nil {
		return 0, err
	}
	go func() {
		if awaitEnd(owner) {
			stop()
		}
	}()
	return exitStatus(s.run(ctx, n, command))
}

// Break breaks a cable of the lab that this process was started in, and says which.
func (s Session) Break(near Port, f Fault) error {
	l, _, err := join()
	if err != nil {
		return err
	}
	defer l.Close()
	if err := l.Break(near.Node, near.Interface, f); err != nil {
		return err
	}
	arrow := "<->"
	if f.OneWay {
		arrow = "->"
	}
	far, _ := l.FarEnd(near) // Break found it
	_, err = fmt.Fprintf(s.Out, "%s %s %s now loses %s\n", near, arrow, far, f)
	return err
}

// Mend mends one cable of the lab that this process was started in, or for the zero Port all.
func (Session) Mend(near Port) error {
	l, _, err := join()
	if err != nil {
		return err
	}
	defer l.Close()
	if near == (Port{}) {
		return l.MendAll()
	}
	return l.Mend(near.Node, near.Interface)
}
