package netstate

import (
	"context"
	"errors"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
)

// floodEntry is a remote that gets the frames for unknown MACs. Only an external device's has a VNI.
type floodEntry struct {
	link, vni uint32
	remote    netip.Addr
}

// floodLists mirrors the flood lists of every VXLAN device. The kernel gives
// only the first remote of a list, except in a dump of the whole database, so
// a goroutine reads one dump and then keeps up with the changes.
type floodLists struct {
	mutex   sync.Mutex
	entries map[floodEntry]bool
}

func (f *floodLists) has(e floodEntry) bool {
	f.mutex.Lock()
	defer f.mutex.Unlock()
	return f.entries[e]
}

// follow runs until ctx ends. It calls known after each dump.
func (f *floodLists) follow(ctx context.Context, known func()) {
	const pause = time.Second // so that a storm of changes does not cause one of dumps
	for {
		if socket, err := dumpAndSubscribe(); err == nil {
			stop := context.AfterFunc(ctx, func() { _ = socket.Close() })
			f.read(socket, known)
			stop()
			_ = socket.Close() // nothing was written that could be lost
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(pause):
		}
	}
}

func dumpAndSubscribe() (*os.File, error) {
	fd, err := nlattr.Open(unix.NETLINK_ROUTE, unix.RTNLGRP_NEIGH)
	if err != nil {
		return nil, err
	}
	nlattr.Enlarge(fd, 4<<20)
	header := [unix.SizeofNdMsg]byte{unix.AF_BRIDGE}
	if _, err := unix.Write(fd, nlattr.End(append(nlattr.Begin(nil, unix.RTM_GETNEIGH, unix.NLM_F_REQUEST|unix.NLM_F_DUMP), header[:]...))); err != nil {
		return nil, errors.Join(err, unix.Close(fd))
	}
	return os.NewFile(uintptr(fd), "netlink"), nil
}

// read returns when the socket is closed, or has lost notices. The old lists serve until the dump has ended.
func (f *floodLists) read(socket *os.File, known func()) {
	entries, buffer := map[floodEntry]bool{}, make([]byte, 64<<10)
	for {
		n, err := socket.Read(buffer)
		if err != nil {
			return
		}
		f.mutex.Lock()
		for kind, body, rest := nlattr.NextMessage(buffer[:n]); body != nil; kind, body, rest = nlattr.NextMessage(rest) {
			e := parseForwarding(body)
			switch key := (floodEntry{e.link, e.vni, e.remote}); {
			case kind == unix.NLMSG_DONE:
				f.entries = entries
				known()
			case kind == unix.RTM_NEWNEIGH && e.floods:
				entries[key] = true
			case kind == unix.RTM_DELNEIGH && e.floods:
				delete(entries, key)
			}
		}
		f.mutex.Unlock()
	}
}
