package daemon

import (
	"errors"
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/responder"
	"github.com/whichhop/whichhop/internal/router/setup"
)

// What the loop needs of the kernel. The tests have twins in memory.
type (
	packetQueue interface {
		Read() (bool, error)
		Next(*intercept.Packet) bool
		Release(*intercept.Packet) error
		Escort(*intercept.Packet) error
		Discard(*intercept.Packet) error
	}
	outlet interface {
		add(responder.Kind, *responder.Reply)
		flush()
	}
	heartbeat interface {
		Renew(link uint32) error
		Pause(link uint32) error
	}
	rehearsals interface {
		Allow(safe bool, group uint16) error
	}
	watcher interface {
		Follow(*setup.Host) (readAgain bool, err error)
		Descriptors() [2]int
		Close() error
	}
)

// fit is the router as it was read, and what the rules in force were made for.
// One without a setup says that no rules fit.
type fit struct {
	policy *policy.Policy
	setup  *setup.Setup
	// watcher was opened before the router was read.
	watcher          watcher
	beats, rehearses bool
	// adopted is closed once the loop has dealt with the packets that waited.
	adopted chan struct{}
}

// loop answers packets, and does nothing whose cost grows with the router. The
// heartbeat comes from it, and so stops whenever answering does.
type loop struct {
	responder.Responder
	*warnings
	packets    packetQueue
	outlet     outlet
	heartbeat  heartbeat
	rehearsals rehearsals
	counters   *counters
	// refits asks the fitter to read the router again.
	refits chan struct{}

	fit *fit
	// lostTrack is set once notices have been lost, and unfit while no rules fit.
	lostTrack, unfit bool
	// behind is set from an overrun until the socket is empty. Till then the kernel drops what comes.
	behind   bool
	nextBeat time.Time
	beatLink uint32
	packet   intercept.Packet
	outgoing responder.Reply
	trials   trials
}

func newLoop(c *counters, log *warnings) *loop {
	return &loop{warnings: log, counters: c, refits: make(chan struct{}, 1), nextBeat: time.Now().Add(intercept.BeatInterval)}
}

// knowsHost reports whether packets can be answered. Otherwise they wait for the next fit.
func (l *loop) knowsHost() bool { return l.fit != nil && !l.lostTrack }

func (l *loop) requestRefit() {
	select {
	case l.refits <- struct{}{}:
	default:
	}
}

func (l *loop) adopt(f *fit) {
	defer close(f.adopted)
	if l.unfit = f.setup == nil; l.unfit {
		l.pause(nil)
		return
	}
	if old := l.fit; old != nil {
		_ = old.watcher.Close() // nothing was written to it
	}
	if l.fit == nil || l.fit.policy != f.policy || l.Firewall.Digest != f.setup.Firewall.Digest || l.fit.setup.Trial != f.setup.Trial {
		l.trials = trials{}
		l.counters.blocked.Store(f.setup.HeldBackByFirewall())
	}
	host := f.setup.Host // a copy, which the watcher may change
	l.fit, l.Policy, l.Host, l.lostTrack = f, f.policy, &host, false
	l.warn("members of bridges and bonds will not be named", l.rehearsals.Allow(f.rehearses, f.policy.LogGroup))
	l.beat() // the rules may be new
	l.turn()
}

// turn answers one batch, and beats if that is due.
func (l *loop) turn() {
	if _, err := l.answer(); err != nil {
		l.pause(err)
	}
	if now := time.Now(); !now.Before(l.nextBeat) {
		l.nextBeat = now.Add(intercept.BeatInterval)
		l.notify(systemd.SdNotifyWatchdog)
		l.beat()
	}
}

// answer deals with one batch of packets, and reports whether there was one.
func (l *loop) answer() (bool, error) {
	if !l.knowsHost() {
		return false, nil
	}
	more, err := l.packets.Read()
	if l.behind = l.behind && more; errors.Is(err, intercept.ErrOverrun) {
		l.behind = true
		l.counters.overruns.Add(1)
	}
	// Looking only now means that no packet is answered from a state older than itself.
	readAgain, lost := l.fit.watcher.Follow(l.Host)
	if readAgain {
		l.requestRefit()
	}
	l.lostTrack = lost != nil
	l.BeginBatch()
	for l.packets.Next(&l.packet) {
		l.handle(&l.packet)
	}
	l.outlet.flush()
	return more, errors.Join(err, lost)
}

func (l *loop) beat() {
	if !l.knowsHost() || l.unfit || l.behind {
		return
	}
	err := l.sendBeat(l.heartbeat.Renew)
	l.warn("cannot renew the heartbeat", err)
	l.counters.paused.Store(err != nil)
}

// sendBeat sends nothing where no rule would stop it, or no link could carry a packet.
func (l *loop) sendBeat(send func(link uint32) error) error {
	if l.fit == nil || !l.fit.beats {
		return nil
	}
	isUp := func(index uint32) bool { return l.State.Links[index] != nil && l.State.Links[index].Up }
	if isUp(netstate.Loopback) {
		return send(netstate.Loopback)
	}
	for index := range l.State.Links {
		if isUp(l.beatLink) {
			break
		}
		l.beatLink = index
	}
	if !isUp(l.beatLink) {
		return nil
	}
	return send(l.beatLink)
}

// pause leaves all to the kernel for a beat at least.
func (l *loop) pause(cause error) {
	l.counters.paused.Store(true)
	l.nextBeat = time.Now().Add(intercept.BeatInterval)
	l.warn("leaving packets to the kernel for now", errors.Join(cause, l.sendBeat(l.heartbeat.Pause)))
}

// stop answers what was taken already, so that stopping loses no probe.
func (l *loop) stop() error {
	err := l.sendBeat(l.heartbeat.Pause)
	for more := true; more && err == nil; {
		more, err = l.answer()
	}
	return err
}
