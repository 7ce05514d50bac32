package probing

import (
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/whichhop/whichhop/internal/probing/socket"
)

const (
	// minWait keeps the here and near rules from giving up on a busy router, or on
	// a reply that waits a second for its neighbour to be asked again.
	minWait = 1250 * time.Millisecond
	// minQuiet is the least silence after which a strategy tries something else.
	minQuiet = 250 * time.Millisecond
	// A late reply still counts for this long after its probe was lost, unless its
	// flow has used up half of the probes' numbers since.
	memory = time.Minute
	// slowMemory is how long one slow reply makes every wait longer.
	slowMemory = 30 * time.Second
)

// Timeouts are traceroute's rules for giving up on a probe.
type Timeouts struct {
	// Wait is the longest wait.
	Wait time.Duration
	// Here and Near shorten it to that many round trips of the same hop, or else
	// of a later one. One that is not positive is off.
	Here, Near float64
}

// Fate is what has become of a probe so far.
type Fate uint8

// The fates. Only Answered is final: a late reply corrects any other.
const (
	Awaited Fate = iota
	Answered
	Lost
	// Unknown is for a probe that may have had a reply which could not be used. It
	// is no evidence of loss.
	Unknown
)

// Probe is one entry of a ledger.
type Probe struct {
	Flow      *Flow
	TTL, Size int
	Sent      time.Time
	// Err is why the probe could not be sent. Such a probe is lost.
	Err error
	// Reply is nil until one comes.
	Reply *Reply
	RTT   time.Duration
	// Doubtful is set when a reply that does not say which probe it is for may
	// have been this one's. Sent again on a flow that is clear, it would tell.
	Doubtful bool
	// Discarded is set when a reply came that a specification says to drop.
	Discarded bool

	number  uint16
	task    *Task
	onReply func(*Probe)
	// accounted is set once the anonymous replies are as many as the probes in doubt.
	accounted bool
}

// Fate is the one judgement of silence, which every mode goes by.
func (p *Probe) Fate() Fate {
	switch {
	case p.Reply != nil:
		return Answered
	case p.Err != nil:
		return Lost
	case !p.accounted && p.LostAt().After(p.task.Now()):
		return Awaited
	case p.Doubtful || p.Discarded:
		return Unknown
	}
	return Lost
}

// LostAt is when an unanswered probe counts as lost. It moves as other replies come.
func (p *Probe) LostAt() time.Time {
	l := p.Flow.ledger
	t := &l.prober.Timeouts
	shortened := func(factor float64, rtt time.Duration) time.Time {
		return p.Sent.Add(time.Duration(min(max(factor*float64(rtt), float64(max(minWait, 3*l.slowest))), float64(t.Wait))))
	}
	for ttl := p.TTL; ttl < len(l.rtts); ttl++ {
		factor := t.Near
		if ttl == p.TTL {
			factor = t.Here
		}
		if l.rtts[ttl] > 0 && factor > 0 {
			return shortened(factor, l.rtts[ttl])
		}
	}
	if l.targetRTT > 0 && t.Near > 0 { // the target is the hop of every higher TTL
		return shortened(t.Near, l.targetRTT)
	}
	return p.Sent.Add(t.Wait)
}

// QuietAt is when a strategy should stop holding back for an unanswered probe.
// The probe is not lost then.
func (p *Probe) QuietAt() time.Time {
	l := p.Flow.ledger
	return p.Sent.Add(min(minQuiet+l.slowest+l.slowest/2, l.prober.Timeouts.Wait))
}

// HeadStartAt is when a probe has had enough of a start on that of the next hop.
// Every probe with too high a TTL reaches the target, and Linux answers a burst
// of only six.
func (p *Probe) HeadStartAt() time.Time {
	return p.Sent.Add(25*time.Millisecond + p.Flow.ledger.slowest/2)
}

// Ledger records the probes to one target.
type Ledger struct {
	Target netip.Addr
	// Source is the address that probes leave from, if it is known.
	Source netip.Addr
	// Sent counts the probes that left, and Discarded the replies that a
	// specification says to drop.
	Sent, Discarded int

	prober    *Prober
	flows     []*Flow
	opened    int
	firstErr  error
	rtts      []time.Duration // the latest, by TTL
	targetRTT time.Duration
	slowest   time.Duration
	slowestAt time.Time
}

// Ledger starts the record of a target.
func (p *Prober) Ledger(target netip.Addr) (*Ledger, error) {
	l := &Ledger{Target: target, prober: p}
	var err error
	l.Source, err = l.routedSource(p.socket)
	return l, err
}

// HostName is the name of the host that probes leave from, if it has one.
func (l *Ledger) HostName() string { return l.prober.hostName }

// Close closes every flow.
func (l *Ledger) Close() {
	for len(l.flows) > 0 {
		l.flows[len(l.flows)-1].Close()
	}
}

// Err is the failure to send while nothing has been sent. Later failures, as when
// the local link goes down, are loss like any other.
func (l *Ledger) Err() error {
	if l.Sent > 0 || l.firstErr == nil {
		return nil
	}
	return &socket.TargetError{Cause: fmt.Errorf("send to %s: %w", l.Target, l.firstErr)}
}

// enter records that a probe left, or failed to.
func (l *Ledger) enter(p *Probe, at time.Time, err error) {
	p.Sent, p.Err = at, err
	if err != nil {
		l.firstErr = err
		return
	}
	l.Sent++
	f, forgotten := p.Flow, 0
	for _, old := range f.open {
		if at.Sub(old.Sent) < l.prober.Timeouts.Wait+memory && p.number-old.number < 1<<15 {
			break
		}
		forgotten++
	}
	clear(f.open[:forgotten])
	f.open = append(f.open[forgotten:], p)
}

// answer records a reply. probe is nil if the reply does not say which it is for,
// and reply is nil if it has to be discarded.
func (l *Ledger) answer(f *Flow, probe *Probe, reply *Reply, at time.Time) {
	if reply == nil {
		l.Discarded++
		if probe != nil {
			probe.Discarded = true
		}
		return
	}
	if probe == nil {
		if probe = f.place(reply.From, at); probe == nil {
			return
		}
	}
	probe.Reply, probe.RTT = reply, max(at.Sub(probe.Sent), time.Microsecond)
	for i, p := range slices.Backward(f.open) {
		if p == probe {
			f.open = slices.Delete(f.open, i, i+1)
			break
		}
	}
	f.learn(probe, at)
	if probe.TTL >= len(l.rtts) {
		l.rtts = append(l.rtts, make([]time.Duration, probe.TTL+8-len(l.rtts))...)
	}
	l.rtts[probe.TTL] = probe.RTT
	if reply.Arrived(l.Target) {
		l.targetRTT = probe.RTT
	}
	if probe.RTT > l.slowest || at.Sub(l.slowestAt) > slowMemory {
		l.slowest, l.slowestAt = probe.RTT, at
	}
	if probe.onReply != nil {
		probe.onReply(probe)
	}
	probe.task.Wake()
}
