package intercept

import (
	"fmt"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/internal/router/nlattr"
	"github.com/whichhop/whichhop/internal/router/responder"
)

// From linux/netfilter/nfnetlink_queue.h.
const (
	queuePacket  = unix.NFNL_SUBSYS_QUEUE << 8
	queueVerdict = unix.NFNL_SUBSYS_QUEUE<<8 | 1
	queueConfig  = unix.NFNL_SUBSYS_QUEUE<<8 | 2

	queueCommand, queueParameters, queueMask, queueFlags = 1, 2, 4, 5
	flagFailOpen                                         = 1

	heldHeader, heldVerdict, heldIn, heldPayload = 1, 2, 5, 10
	verdictDrop, verdictAccept, verdictStop      = 0, 1, 5
)

// BindQueue also listens to the NFQUEUE of the same number. When the queue or
// the socket is full, the kernel passes packets as they are.
func (l *Log) BindQueue() error {
	b := nlattr.Append(l.begin(queueConfig, unix.NLM_F_ACK), queueCommand, commandBind, 0, 0, 0)
	b = nlattr.Append(b, queueParameters, 0, 0, 0xFF, 0xFF, copyPacket)
	b = nlattr.Append(nlattr.Append(b, queueMask, 0, 0, 0, flagFailOpen), queueFlags, 0, 0, 0, flagFailOpen)
	if err := l.configure(b); err != nil {
		return fmt.Errorf("cannot listen to NFQUEUE %d; if another program does, set [intercept] log_group: %w", l.group, err)
	}
	return nil
}

func (p *Packet) parseHeld(b []byte) {
	const hookAt = 6 // in struct nfqnl_msg_packet_hdr, after the ID and the protocol
	header := nlattr.Find(b, heldHeader)
	if len(header) <= hookAt {
		return
	}
	p.Held, p.id = true, [4]byte(header)
	p.Bytes, p.Arrival = nlattr.Find(b, heldPayload), nlattr.NetworkUint32(nlattr.Find(b, heldIn))
	p.Kind = Replacement
	if header[hookAt] == unix.NF_INET_LOCAL_IN {
		p.Kind = responder.Underlay
	}
}

// Release lets a held packet go on.
func (l *Log) Release(p *Packet) error { return l.verdict(p, verdictAccept) }

// Escort lets a held packet go on, past the other chains of its hook.
func (l *Log) Escort(p *Packet) error { return l.verdict(p, verdictStop) }

// Discard drops a held packet.
func (l *Log) Discard(p *Packet) error { return l.verdict(p, verdictDrop) }

func (l *Log) verdict(p *Packet, verdict byte) error {
	return l.write(nlattr.Append(l.begin(queueVerdict, 0), heldVerdict, 0, 0, 0, verdict, p.id[0], p.id[1], p.id[2], p.id[3]))
}
