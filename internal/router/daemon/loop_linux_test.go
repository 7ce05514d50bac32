package daemon

import (
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"golang.org/x/sys/unix"

	"github.com/whichhop/whichhop/icmpext"
	"github.com/whichhop/whichhop/internal/router/intercept"
	"github.com/whichhop/whichhop/internal/router/netstate"
	"github.com/whichhop/whichhop/internal/router/policy"
	"github.com/whichhop/whichhop/internal/router/responder"
	"github.com/whichhop/whichhop/internal/router/setup"
)

// kernel is the loop's surroundings in memory. It has no routes, and writes down what it is asked to do.
type kernel struct {
	responder.Routes
	*loop
	t *testing.T

	waiting, batch   []intercept.Packet
	readErr, sendErr error
	// notice is what the watcher does next.
	notice func(*setup.Host) (bool, error)
	events []string
}

func (k *kernel) did(format string, args ...any) error {
	k.events = append(k.events, fmt.Sprintf(format, args...))
	return nil
}

// Read gives one packet at a time.
func (k *kernel) Read() (bool, error) {
	if err := k.readErr; err != nil {
		k.readErr = nil
		return false, err
	}
	n := min(1, len(k.waiting))
	k.batch, k.waiting = k.waiting[:n], k.waiting[n:]
	return n > 0, nil
}

func (k *kernel) Next(p *intercept.Packet) bool {
	if len(k.batch) == 0 {
		return false
	}
	*p, k.batch = k.batch[0], k.batch[1:]
	return true
}

func (k *kernel) add(kind responder.Kind, r *responder.Reply) {
	var m icmpext.Message
	if err := m.Parse(icmpext.IPv4, r.Message, icmpext.Options{}); err != nil {
		k.t.Error(err)
	}
	_ = k.did("%s(%s)", kind, m.Extensions.Incoming.Name)
	k.sent(kind, r.Extended, k.sendErr)
}

func (k *kernel) Follow(h *setup.Host) (bool, error) {
	if notice := k.notice; notice != nil {
		k.notice = nil
		return notice(h)
	}
	return false, nil
}

func (k *kernel) Release(*intercept.Packet) error { return k.did("release") }
func (k *kernel) Escort(*intercept.Packet) error  { return k.did("escort") }
func (k *kernel) Discard(*intercept.Packet) error { return k.did("discard") }
func (k *kernel) Renew(link uint32) error         { return k.did("beat(%d)", link) }
func (k *kernel) Pause(uint32) error              { return k.did("pause") }
func (*kernel) flush()                            {}
func (*kernel) Allow(bool, uint16) error          { return nil }
func (*kernel) Descriptors() [2]int               { return [2]int{} }
func (*kernel) Close() error                      { return nil }
func (*kernel) Forget(*netstate.State)            {}
func (*kernel) InboundSource() bool               { return false }

func (*kernel) Match(*netstate.Query) (*netstate.Route, error) { return nil, unix.ENETUNREACH }

var reveals = &policy.Policy{Rules: []policy.Rule{{From: policy.Prefixes{netip.MustParsePrefix("10.0.0.0/8")}, Reveal: policy.Incoming, Fields: policy.Name}}}

func (k *kernel) refit(change func(*fit)) {
	state := netstate.NewState(&netstate.Link{Index: 1, Name: "lo", Up: true}, &netstate.Link{Index: 2, Name: "swp1", Up: true})
	f := &fit{policy: reveals, setup: &setup.Setup{Host: setup.Host{State: state}}, watcher: k, beats: true, adopted: make(chan struct{})}
	if change != nil {
		change(f)
	}
	k.adopt(f)
	<-f.adopted
}

// expect takes a turn after a while, and checks what has happened since the last call.
func (k *kernel) expect(after time.Duration, want string) {
	k.t.Helper()
	time.Sleep(after) // on the test's own clock
	k.turn()
	if got := strings.Join(k.events, " "); got != want {
		k.t.Errorf("the loop did %q, want %q", got, want)
	}
	k.events = nil
}

func (k *kernel) expectRefit(want bool) {
	k.t.Helper()
	if got := len(k.refits) > 0; got != want {
		k.t.Errorf("a refit is asked for: %t", got)
	} else if got {
		<-k.refits
	}
}

func withLoop(t *testing.T, test func(*kernel)) {
	synctest.Test(t, func(t *testing.T) {
		k := &kernel{t: t, loop: newLoop(newCounters(nil), &warnings{logger: slog.New(slog.DiscardHandler)})}
		k.packets, k.outlet, k.heartbeat, k.rehearsals, k.loop.Routes = k, k, k, k, k
		k.refit(nil)
		k.expect(0, "beat(1)")
		test(k)
	})
}

func udpProbe() []byte {
	return []byte{0x45, 0, 0, 28, 0, 1, 0, 0, 1, 17, 0, 0, 10, 0, 0, 1, 10, 0, 0, 9, 0, 7, 0, 7, 0, 8, 0, 0}
}

func (k *kernel) take(kind responder.Kind) {
	p := intercept.Packet{Taken: responder.Taken{Kind: kind, Bytes: udpProbe(), Arrival: 2}}
	if kind == responder.Error {
		expired, _ := (&icmpext.Message{Family: icmpext.IPv4, Type: 11, Quote: p.Bytes}).Append(nil, icmpext.Options{})
		p.Bytes = append([]byte{0x45, 0, 0, byte(20 + len(expired)), 0, 1, 0, 0, 64, 1, 0, 0, 10, 0, 0, 2, 10, 0, 0, 1}, expired...)
	}
	p.Held = kind == responder.Underlay || kind == intercept.Replacement
	k.waiting = append(k.waiting, p)
}

const beat = intercept.BeatInterval

func TestLoopBeatsOnTimeAndOnlyWhereARuleStopsIt(t *testing.T) {
	withLoop(t, func(k *kernel) {
		k.expect(beat/2, "")
		k.expect(beat/2, "beat(1)")
		k.State.Links[netstate.Loopback].Up = false
		k.expect(beat, "beat(2)")
		k.refit(func(f *fit) { f.beats = false })
		k.expect(beat, "")
	})
}

func TestLoopAnswersFromTheNewestState(t *testing.T) {
	withLoop(t, func(k *kernel) {
		k.take(responder.Expired)
		k.expect(0, "expired(swp1)")
		k.expectRefit(false)
		k.take(responder.Expired)
		k.notice = func(h *setup.Host) (bool, error) {
			h.State.Links[2].Name = "wan"
			return true, nil
		}
		k.expect(0, "expired(wan)")
		k.expectRefit(true)
	})
}

func TestLoopNamesNothingAfterLosingNotices(t *testing.T) {
	withLoop(t, func(k *kernel) {
		k.take(responder.Expired)
		k.take(responder.Expired)
		k.notice = func(*setup.Host) (bool, error) { return true, unix.ENOBUFS }
		k.expect(0, "expired() pause")
		k.expectRefit(true)
		k.expect(10*beat, "")
		k.refit(nil)
		k.expect(0, "beat(1) expired(swp1)")
	})
}

func TestLoopStaysPausedUntilItHasCaughtUp(t *testing.T) {
	withLoop(t, func(k *kernel) {
		k.readErr = intercept.ErrOverrun
		k.take(responder.Expired)
		k.expect(0, "pause")
		k.expect(beat, "expired(swp1)")
		k.expect(beat, "beat(1)")
		if k.counters.overruns.Load() != 1 || k.counters.paused.Load() {
			t.Errorf("%d overruns, and paused: %t", k.counters.overruns.Load(), k.counters.paused.Load())
		}
	})
}

func TestLoopFailsOpenWhileNoRulesFit(t *testing.T) {
	withLoop(t, func(k *kernel) {
		k.refit(func(f *fit) { f.setup = nil })
		k.expect(10*beat, "pause")
		k.refit(nil)
		k.expect(0, "beat(1)")
	})
}

func TestLoopGivesEveryHeldPacketAVerdict(t *testing.T) {
	withLoop(t, func(k *kernel) {
		k.take(intercept.Replacement)
		k.expect(0, "escort")
		k.take(responder.Underlay) // which is no error at all
		k.expect(0, "release")
	})
}

func TestLoopTriesTheFirewallOnceAMinuteForASource(t *testing.T) {
	withLoop(t, func(k *kernel) {
		k.refit(func(f *fit) { f.setup.Trial, f.beats = true, false })
		for _, c := range []struct {
			after time.Duration
			want  string
		}{{0, "trial() error()"}, {time.Second, "error()"}, {trialInterval, "trial() error()"}} {
			k.take(responder.Error)
			k.expect(c.after, c.want)
		}
		blocked := k.counters.blocked.Load()
		k.take(intercept.Trial)
		if k.expect(0, ""); !blocked || k.counters.blocked.Load() {
			t.Errorf("blocked is %t before a trial has passed, and %t after", blocked, k.counters.blocked.Load())
		}
	})
}

func TestLoopReportsADroppedReply(t *testing.T) {
	withLoop(t, func(k *kernel) {
		for _, k.sendErr = range []error{unix.ENETUNREACH, unix.EPERM} {
			k.take(responder.Expired)
			k.expect(0, "expired(swp1)")
			k.expectRefit(errors.Is(k.sendErr, unix.EPERM))
		}
		if n := k.counters.dropped.Load(); n != 1 {
			t.Errorf("%d replies count as dropped", n)
		}
	})
}

func TestLoopAnswersWhatWaitsBeforeItStops(t *testing.T) {
	withLoop(t, func(k *kernel) {
		k.take(responder.Expired)
		k.take(responder.Expired)
		if err := k.stop(); err != nil {
			t.Error(err)
		}
		k.expect(0, "pause expired(swp1) expired(swp1)")
	})
}
