package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// labVariable names a file that holds the directory of the lab that a command runs in.
const labVariable = "WHICHHOP_LAB"

// directory tells another process where the nodes of a lab are.
type directory struct {
	Process int
	Nodes   []nodeThread
	Cables  [][2]Port
}

type nodeThread struct {
	Name   string
	Thread int
}

// publish writes the directory to a file that has no name, and so ends with this process.
func (l *Lab) publish() (*os.File, error) {
	d := directory{Process: os.Getpid(), Cables: l.cables}
	for _, n := range l.Nodes {
		d.Nodes = append(d.Nodes, nodeThread{n.Name, n.thread})
	}
	fd, err := unix.MemfdCreate("lab", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	f := os.NewFile(uintptr(fd), fmt.Sprintf("/proc/%d/fd/%d", d.Process, fd))
	if err := json.NewEncoder(f).Encode(d); err != nil {
		return nil, errors.Join(err, f.Close())
	}
	return f, nil
}

// join returns the lab that this process was started in, and the process that owns it.
// Closing that lab leaves the network as it is.
func join() (l *Lab, owner int, err error) {
	file := os.Getenv(labVariable)
	if file == "" {
		return nil, 0, errors.New(`this works only inside a lab: start one with "whichhop lab NAME", and run this in its shell, without sudo`)
	}
	var d directory
	text, err := os.ReadFile(file)
	if err == nil {
		err = json.Unmarshal(text, &d)
	}
	if err != nil {
		return nil, 0, fmt.Errorf("the lab that %s names has ended, or is another user's: %w", labVariable, err)
	}
	l = &Lab{cables: d.Cables}
	for _, there := range d.Nodes {
		n := newNode(there.Name)
		l.Nodes = append(l.Nodes, n)
		if err := n.Do(func() error { return enter(fmt.Sprintf("/proc/%d/task/%d/ns/", d.Process, there.Thread)) }); err != nil {
			l.Close()
			return nil, 0, fmt.Errorf("entering node %s: %w", n.Name, err)
		}
	}
	return l, d.Process, nil
}

// enter moves this thread into the namespaces of a folder in /proc.
func enter(folder string) error {
	workingFolder, _ := unix.Getwd() // it may have been removed
	// A thread that shares its root and working folder cannot change its mounts.
	if err := unix.Unshare(unix.CLONE_FS); err != nil {
		return err
	}
	for _, kind := range []string{"net", "uts", "mnt"} {
		f, err := os.Open(folder + kind)
		if err != nil {
			return err
		}
		if err := errors.Join(unix.Setns(int(f.Fd()), 0), f.Close()); err != nil {
			return err
		}
	}
	_ = unix.Chdir(workingFolder) // a folder that is gone or forbidden leaves the thread at the root
	return nil
}

// awaitEnd reports whether it saw a process end. Linux can tell from 5.3.
func awaitEnd(process int) bool {
	fd, err := unix.PidfdOpen(process, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	for {
		if _, err := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, -1); !errors.Is(err, unix.EINTR) {
			return err == nil
		}
	}
}
