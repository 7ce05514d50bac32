package intercept

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
)

// rehearsalMark is the whole mark of a packet that [Bundles.Member] sends. It
// has a priority too, in case other software changes one of the two.
const rehearsalMark = 0x77686F70

type memberFacts struct {
	policy  *policy.Policy
	devices map[uint32]string
}

// InstallMembers keeps a second table, with hooks on each bridge port and bond
// member, while some rule reveals them. It is written afresh for any change,
// because the kernel removes a device's chains along with the device.
func (t *Table) InstallMembers(p *policy.Policy, s *netstate.State) error {
	next := &memberFacts{p, map[uint32]string{}}
	for _, l := range s.Links {
		for _, member := range l.Members {
			next.devices[member] = s.Links[member].Name
		}
	}
	if len(next.devices) == 0 || p.Audience(policy.IncomingSub|policy.OutgoingSub) == nil {
		next = nil
	}
	if reflect.DeepEqual(t.members, next) {
		return nil
	}
	r := &ruleset{Table: t, table: &nftables.Table{Name: t.table.Name, Family: nftables.TableFamilyNetdev}, policy: p}
	t.conn.DelTable(r.table)
	_ = t.flush() // there may be none
	if t.members = nil; next == nil {
		return nil
	}
	err := t.createOwned(r.table)
	if err == nil {
		r.addMembers(slices.Sorted(maps.Values(next.devices)))
		err = errors.Join(r.err, t.flush())
	}
	if err != nil {
		return fmt.Errorf("hooking bridge ports and bond members, which needs Linux 5.16 or later: %w", err)
	}
	t.members = next
	return nil
}

func (r *ruleset) addMembers(devices []string) {
	hookAll := func(name string, hook *nftables.ChainHook, rules ...part) {
		for i, device := range devices {
			c := r.addChain(&nftables.Chain{Name: fmt.Sprint(name, i), Type: nftables.ChainTypeFilter, Hooknum: hook, Priority: nftables.ChainPriorityRef(first), Device: device})
			for _, rule := range rules {
				r.rule(c, rule)
			}
		}
	}
	if audience := r.policy.Audience(policy.IncomingSub); audience != nil {
		limits := r.noteLimiter("notes")
		var rules []part
		for _, f := range families {
			if from := r.prefixSet("audience"+f.name, f, audience); from != nil {
				c := r.chain("entered" + f.name)
				r.skipStreams(c)
				r.rule(c, limits.within(f, f.from()), r.copyOver(enteredNote))
				rules = append(rules, slices.Concat(is(meta(expr.MetaKeyPROTOCOL), binary.BigEndian.AppendUint16(nil, f.etherType)...),
					compare(header(f.ttl, 1), expr.CmpOpLte, notedTTL), in(f.from(), from), goTo(c)))
			}
		}
		hookAll("in", nftables.ChainHookIngress, rules...)
	}
	if r.policy.Audience(policy.OutgoingSub) != nil {
		report := append(logTo(r.policy.LogGroup+1, routed), drop...)
		hookAll("out", nftables.ChainHookEgress, slices.Concat(is(meta(expr.MetaKeyMARK), u32(rehearsalMark)...), report), slices.Concat(priorityIs(rehearsalPriority), report))
	}
}

// Bundles finds the member that a bridge or a bond picks, by a rehearsal: it
// sends the start of the packet, with no TTL left, and the member's hook reports
// and drops it. The probe itself never goes that far, so it cannot get out.
type Bundles struct {
	table  *Table
	log    *Log
	socket int
	packet []byte
}

// NewBundles knows no member until [Bundles.Open].
func NewBundles(t *Table) *Bundles { return &Bundles{table: t} }

// Open prepares for rehearsals, if the policy calls for them.
func (b *Bundles) Open(p *policy.Policy) (err error) {
	if b.log != nil || b.table.members == nil || p.Audience(policy.OutgoingSub) == nil {
		return nil
	}
	if b.socket, err = unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0); err != nil {
		return fmt.Errorf("opening a packet socket: %w", err)
	}
	if err = errors.Join(unix.SetsockoptInt(b.socket, unix.SOL_SOCKET, unix.SO_MARK, rehearsalMark),
		unix.SetsockoptInt(b.socket, unix.SOL_SOCKET, unix.SO_PRIORITY, rehearsalPriority)); err == nil {
		b.log, err = OpenLog(p.LogGroup + 1)
	}
	if err != nil {
		return errors.Join(err, unix.Close(b.socket))
	}
	return nil
}

// Member returns the one member that a packet for a MAC would leave a link by, or zero.
func (b *Bundles) Member(link uint32, mac, packet []byte) (member uint32) {
	const hashed = 256 // bytes that reach the ports inside a tunnel
	if b.log == nil || b.table.members == nil {
		return 0
	}
	f := families[0]
	if packet[0]>>4 == 6 {
		f = families[1]
	}
	b.packet = append(b.packet[:0], packet[:min(len(packet), hashed)]...)
	b.packet[f.ttl], b.packet[f.size] = 0, 0xFF // no host would take it, were it to get out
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
