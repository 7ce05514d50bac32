package intercept

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"golang.org/x/sys/unix"
)

// rehearsalMark is the whole mark of a packet that [Bundles.Member] sends.
const rehearsalMark = 0x77686F70

// Bundles finds the member that a bridge or a bond picks, by a rehearsal: it
// sends the start of the packet, with no TTL left, and the member's hook reports
// and drops it. The probe itself never goes that far, so it cannot get out.
type Bundles struct {
	// safe is set while rules stop the rehearsals.
	safe   bool
	log    *Log
	socket int
	packet []byte
}

// Allow starts or stops rehearsals, as [Rules.Rehearses] says. The group is that of the policy.
func (b *Bundles) Allow(safe bool, group uint16) (err error) {
	if b.safe = safe; !safe || b.log != nil {
		return nil
	}
	if b.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
		return fmt.Errorf("opening a packet socket: %w", err)
	}
	if err = errors.Join(unix.SetsockoptInt(b.socket, unix.SOL_SOCKET, unix.SO_MARK, rehearsalMark),
		unix.SetsockoptInt(b.socket, unix.SOL_SOCKET, unix.SO_PRIORITY, rehearsalPriority)); err == nil {
		b.log, err = OpenLog(group + 1)
	}
	if err != nil {
		return errors.Join(err, unix.Close(b.socket))
	}
	return nil
}

// Member returns the one member that a packet for a MAC would leave a link by, or zero.
func (b *Bundles) Member(link uint32, mac, packet []byte) (member uint32) {
	const hashed = 256 // bytes that reach the ports inside a tunnel
	if b.log == nil || !b.safe {
		return 0
	}
	f := ipv4
	if packet[0]>>4 == 6 {
		f = ipv6
	}
	b.packet = append(b.packet[:0], packet[:min(len(packet), hashed)]...)
	b.packet[f.ttlAt], b.packet[f.lengthAt] = 0, 0xFF // no host would take it, were it to get out
	to := unix.SockaddrLinklayer{Protocol: binary.NativeEndian.Uint16([]byte{byte(f.etherType >> 8), byte(f.etherType)}), Ifindex: int(link)}
	to.Halen = uint8(copy(to.Addr[:], mac))
	_ = unix.Sendto(b.socket, b.packet, 0, &to) // the hook's drop may show as an error

	var seen Packet
	reports := 0
	for more, _ := b.log.Read(); more; more, _ = b.log.Read() {
		for b.log.Next(&seen) {
			if bytes.HasSuffix(seen.Bytes, b.packet) {
				member = seen.Departure
				reports++
			}
		}
	}
	if reports != 1 { // a bridge floods what is for an unknown MAC
		return 0
	}
	return member
}

// Close releases the sockets.
func (b *Bundles) Close() error {
	if b.log == nil {
		return nil
	}
	return errors.Join(b.log.Close(), unix.Close(b.socket))
}
