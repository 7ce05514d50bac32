package lab

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// configFile is how a daemon finds the configuration that it inherits.
const configFile = "/proc/self/fd/3"

// Daemon is "whichhop serve" running on a node.
type Daemon struct {
	*os.Process
	config  *os.File
	exited  chan struct{}
	written chan struct{}
	mu      sync.Mutex
	log     bytes.Buffer
}

// Serve starts the daemon, in place of any that runs, and waits until it answers.
func (n *Node) Serve(program, config string) (*Daemon, error) {
	n.StopDaemon()
	fd, err := unix.MemfdCreate("config", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	d := &Daemon{config: os.NewFile(uintptr(fd), "config"), exited: make(chan struct{}), written: make(chan struct{}, 1)}
	// In a session of its own, Ctrl-C in a lab's shell does not reach it.
	cmd := exec.Command(program, "serve", "--config", configFile)
	cmd.SysProcAttr = &unix.SysProcAttr{Pdeathsig: unix.SIGKILL, Setsid: true}
	cmd.ExtraFiles, cmd.Stderr = []*os.File{d.config}, d
	if err = d.Configure(config); err == nil {
		err = n.Do(cmd.Start)
	}
	if err != nil {
		return nil, errors.Join(err, d.config.Close())
	}
	d.Process, n.daemon = cmd.Process, d
	go func() {
		_ = cmd.Wait() // the log says why
		close(d.exited)
	}()
	if err := d.Await("ready"); err != nil {
		if mistake, ok := strings.CutPrefix(d.Log(), "whichhop: "+configFile+":"); ok {
			err = fmt.Errorf(`"serve", line %s`, strings.TrimSpace(mistake))
		}
		return d, err
	}
	return d, nil
}

// Daemon returns the node's daemon, or nil.
func (n *Node) Daemon() *Daemon { return n.daemon }

// StopDaemon kills the node's daemon, if it has one, and waits for its end.
func (n *Node) StopDaemon() {
	if d := n.daemon; d != nil {
		_ = d.Kill() // it may have ended already
		<-d.exited
		_ = d.config.Close()
		n.daemon = nil
	}
}

// Configure rewrites the configuration file, for the next SIGHUP.
func (d *Daemon) Configure(config string) error {
	_, err := d.config.WriteAt([]byte(config), 0)
	return errors.Join(err, d.config.Truncate(int64(len(config))))
}

func (d *Daemon) Write(b []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	select {
	case d.written <- struct{}{}:
	default:
	}
	return d.log.Write(b)
}

// Log returns all that the daemon has logged.
func (d *Daemon) Log() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.String()
}

// Await waits until the log holds the text.
func (d *Daemon) Await(text string) error {
	limit := time.After(30 * time.Second)
	for over := false; !strings.Contains(d.Log(), text); {
		if over {
			return fmt.Errorf("the daemon did not log %q: %s", text, strings.TrimSpace(d.Log()))
		}
		select {
		case <-d.written:
		case <-d.exited:
			over = true
		case <-limit:
			over = true
		}
	}
	return nil
}
