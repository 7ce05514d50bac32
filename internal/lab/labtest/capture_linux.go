package labtest

import (
	"encoding/binary"
	"errors"
	"net"
	"os"
	"path/filepath"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sys/unix"
)

// Capture returns the Ethernet frames that cross an interface while f runs.
func (l *Lab) Capture(node, device string, f func()) (frames [][]byte) {
	l.t.Helper()
	var fd int
	l.Do(node, func() error {
		link, err := net.InterfaceByName(device)
		if err != nil {
			return err
		}
		if fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL})
		return errors.Join(unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20),
			unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: link.Index}))
	})
	defer unix.Close(fd)
	f()
	for buffer := make([]byte, 1<<16); ; {
		n, err := unix.Read(fd, buffer)
		if err != nil {
			return frames
		}
		frames = append(frames, append([]byte(nil), buffer[:n]...))
	}
}

// Pcap writes frames to a capture file, and returns its name.
func (l *Lab) Pcap(frames [][]byte) string {
	l.t.Helper()
	f, err := os.Create(filepath.Join(l.t.TempDir(), "lab.pcap"))
	if err != nil {
		l.t.Fatal(err)
	}
	w := pcapgo.NewWriter(f)
	err = w.WriteFileHeader(1<<16, layers.LinkTypeEthernet)
	for i, frame := range frames {
		info := gopacket.CaptureInfo{Timestamp: time.UnixMilli(int64(i + 1)), CaptureLength: len(frame), Length: len(frame)}
		err = errors.Join(err, w.WritePacket(info, frame))
	}
	if err := errors.Join(err, f.Close()); err != nil {
		l.t.Fatal(err)
	}
	return f.Name()
}
