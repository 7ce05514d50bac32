package lab

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"syscall"

	"golang.org/x/sys/unix"
)

// Node is a host or a router: a thread with its own network, host name and mounts.
type Node struct {
	Name      string
	thread    int
	namespace *os.File
	work      chan func()
	daemon    *Daemon
}

func newNode(name string) *Node {
	n := &Node{Name: name, work: make(chan func())}
	locked := make(chan struct{})
	go n.serve(locked)
	<-locked
	return n
}

// serve never unlocks its thread, so the thread and its namespaces end with it.
// The main thread cannot end, so it is held only until another has been taken.
func (n *Node) serve(locked chan<- struct{}) {
	runtime.LockOSThread()
	if unix.Gettid() == unix.Getpid() {
		other := make(chan struct{})
		go n.serve(other)
		<-other
		runtime.UnlockOSThread()
		close(locked)
		return
	}
	n.thread = unix.Gettid()
	close(locked)
	for f := range n.work {
		f()
	}
}

// Do runs f inside the node. A socket that f opens stays there.
func (n *Node) Do(f func() error) error {
	done := make(chan error)
	n.work <- func() { done <- f() }
	return <-done
}

// Start starts a command inside the node. It is killed if the node goes first.
func (n *Node) Start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: unix.SIGKILL}
	return n.Do(cmd.Start)
}

// Run runs a command inside the node.
func (n *Node) Run(cmd *exec.Cmd) error {
	if err := n.Start(cmd); err != nil {
		return err
	}
	return cmd.Wait()
}

// isolate runs on the node's thread.
func (n *Node) isolate(hosts string) (err error) {
	if err := unix.Unshare(unix.CLONE_NEWNET | unix.CLONE_NEWUTS | unix.CLONE_NEWNS); err != nil {
		return fmt.Errorf("%w (%w)", errForbidden, err)
	}
	if n.namespace, err = os.Open("/proc/thread-self/ns/net"); err != nil {
		return err
	}
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_PRIVATE, ""); err != nil {
		return fmt.Errorf("%w (%w)", errForbidden, err)
	}
	// Nothing listens on the node's loopback, so other names fail at once.
	return errors.Join(unix.Sethostname([]byte(n.Name)), cover("/etc/hosts", hosts), cover("/etc/resolv.conf", "nameserver 127.0.0.1\n"))
}

// cover hides a file, if there is one, behind other content.
func cover(path, content string) error {
	f, err := os.CreateTemp("", "whichhop")
	if err != nil {
		return err
	}
	defer os.Remove(f.Name())
	if _, err := f.WriteString(content); errors.Join(err, f.Chmod(0o644), f.Close()) != nil {
		return fmt.Errorf("cannot write %s", f.Name())
	}
	if err := unix.Mount(f.Name(), path, "", unix.MS_BIND, ""); err != nil && !errors.Is(err, unix.ENOENT) {
		return fmt.Errorf("covering %s: %w", path, err)
	}
	return nil
}

func (n *Node) close() {
	n.StopDaemon()
	_ = n.namespace.Close() // nil if the node was never isolated
	close(n.work)
}
