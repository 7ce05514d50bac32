package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"os/signal"
	"slices"
	"time"

	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"github.com/whichhop/whichhop/internal/intercept"
	"github.com/whichhop/whichhop/internal/netstate"
	"github.com/whichhop/whichhop/internal/policy"
	"github.com/whichhop/whichhop/internal/responder"
)

var errPrivilege = errors.New("serve needs cap_net_admin and cap_net_raw: run it as root, or grant both")

// batch is how many packets are answered between looks at everything else.
const batch = 64

// blockedPause is how long the kernel answers after the firewall drops a reply.
const blockedPause = time.Minute

// daemon is used by one goroutine, so nothing in it is locked. The heartbeat
// comes from the loop that answers, and so stops whenever answering does.
type daemon struct {
	responder.Responder
	file                 string
	logger               *slog.Logger
	table                *intercept.Table
	packets              *intercept.Log
	changes              netstate.Watcher
	errorsOut, probesOut *sender
	counters             map[string]uint64
	resume               time.Time // no heartbeat is given before this
	stale                bool      // the state or the rules are out of date
	warnings             rate.Sometimes
}

// Run answers under the configuration in file until ctx ends. SIGHUP reads the
// file again, and SIGUSR1 logs the counters.
func Run(ctx context.Context, file string, logger *slog.Logger) (err error) {
	signals := make(chan os.Signal, 4)
	signal.Notify(signals, unix.SIGHUP, unix.SIGUSR1)
	defer signal.Stop(signals)

	d := &daemon{file: file, logger: logger, counters: map[string]uint64{}, warnings: rate.Sometimes{Interval: 5 * time.Second}}
	if d.Policy, err = policy.Load(file); err != nil {
		return err
	}
	if !mayAdminister() {
		return errPrivilege
	}
	if d.errorsOut, err = openSender(false); err != nil {
		return err
	}
	defer d.errorsOut.Close()
	if d.probesOut, err = openSender(true); err != nil {
		return err
	}
	defer d.probesOut.Close()
	routes, err := netstate.OpenRoutes()
	if err != nil {
		return err
	}
	defer routes.Close()
	d.Routes = routes
	if d.changes, err = netstate.Watch(); err != nil {
		return err
	}
	defer d.changes.Close()
	if d.table, err = intercept.OpenTable(); err != nil {
		return err
	}
	defer d.table.Close()
	if d.packets, err = intercept.OpenLog(d.Policy.LogGroup); err != nil {
		return err
	}
	defer d.packets.Close()
	if err := errors.Join(d.refresh(), d.table.Beat()); err != nil {
		return err
	}
	d.warnOfSettings()
	defer d.logCounters()
	logger.Info("ready", "rules", len(d.Policy.Rules), "exact_paths", d.table.Rewrites)
	return d.loop(ctx, signals)
}

func mayAdminister() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return err != nil || sets[0].Effective&(1<<unix.CAP_NET_ADMIN) != 0
}

func (d *daemon) loop(ctx context.Context, signals <-chan os.Signal) error {
	const signalDelay = 100 // milliseconds
	waiting := []unix.PollFd{{Fd: int32(d.changes), Events: unix.POLLIN}, {Fd: int32(d.packets.FD), Events: unix.POLLIN}}
	lastBeat := time.Now()
	for ctx.Err() == nil {
		if _, err := unix.Poll(waiting, signalDelay); errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return fmt.Errorf("waiting for packets: %w", err)
		}
		// Changes go first, so that no packet is answered from an older state.
		if waiting[0].Revents != 0 || d.stale {
			d.changes.Drain()
			if err := d.refresh(); err != nil {
				d.pause(err)
			}
		}
		select {
		case s := <-signals:
			if s == unix.SIGHUP {
				d.reload()
			} else {
				d.logCounters()
			}
		default:
		}
		if err := d.answer(); err != nil {
			d.pause(err)
			lastBeat = time.Now()
		}
		if !d.stale && time.Now().After(d.resume) && time.Since(lastBeat) >= intercept.BeatInterval {
			lastBeat = time.Now()
			d.warn("cannot renew the heartbeat", d.table.Beat())
		}
	}
	// Answer what was taken already, so that stopping loses no probe.
	return errors.Join(d.table.Pause(), d.answer())
}

func (d *daemon) refresh() error {
	state, err := netstate.Read()
	if err == nil {
		d.State = state
		err = d.table.Install(d.Policy, state)
	}
	d.stale = err != nil
	return err
}

func (d *daemon) reload() {
	p, err := policy.Load(d.file)
	if err == nil && p.LogGroup != d.Policy.LogGroup {
		err = errors.New("a change of [intercept] log_group needs a restart")
	}
	if err == nil {
		err = d.table.Install(p, d.State)
	}
	if err != nil {
		d.logger.Error("reload failed; the old configuration stays in force", "error", err)
		return
	}
	d.Policy = p
	d.warnOfSettings()
	d.logger.Info("reloaded", "rules", len(p.Rules))
}

func (d *daemon) answer() error {
	var packet responder.Taken
	for range batch {
		if more, err := d.packets.Next(&packet); !more {
			return err
		}
		d.reply(&packet)
	}
	return nil
}

func (d *daemon) reply(packet *responder.Taken) {
	out, kind := d.errorsOut, string(packet.Kind)
	if packet.Kind == responder.Probe {
		out = d.probesOut
	}
	d.counters[kind+"_received"]++
	reply, err := d.Answer(packet)
	if err == nil {
		err = out.send(reply)
	}
	if err == nil {
		d.counters[kind+"_answered"]++
	} else if reason, ok := errors.AsType[responder.Refusal](err); ok {
		d.counters[string(reason)]++
	} else {
		d.counters[kind+"_failed"]++
		// A firewall that passes only "related" errors takes ours for invalid, as
		// the probe was dropped before it was tracked. The kernel's own get through.
		if packet.Kind == responder.Expired && errors.Is(err, unix.EPERM) {
			d.resume = time.Now().Add(blockedPause)
			d.pause(errors.New("the firewall dropped a reply: accept outgoing ICMP Time Exceeded whatever its connection state"))
		}
		d.warn("cannot reply", err)
	}
}

func (d *daemon) logCounters() {
	if n, err := d.table.UnansweredProbes(); err == nil && n > 0 {
		d.counters["probe_limited"] = n
	}
	var counts []slog.Attr
	for _, name := range slices.Sorted(maps.Keys(d.counters)) {
		counts = append(counts, slog.Uint64(name, d.counters[name]))
	}
	d.logger.LogAttrs(context.Background(), slog.LevelInfo, "counters", counts...)
}

func (d *daemon) warnOfSettings() {
	if d.Policy.Underlay.PropagateTTL && (!d.table.Rewrites || d.State.RuleMarks&d.Policy.MarkMask != 0) {
		d.logger.Warn("propagate_ttl has no effect: it needs real root, and a mark_mask that no ip rule looks at")
	}
	if d.Policy.Probe.Enabled && netstate.KernelAnswersProbe() {
		d.logger.Warn("the kernel's PROBE responder is on, and would answer anyone if this process were killed: set net.ipv4.icmp_echo_enable_probe=0")
	}
}

func (d *daemon) pause(cause error) {
	d.warn("leaving packets to the kernel for now", errors.Join(cause, d.table.Pause()))
}

func (d *daemon) warn(message string, err error) {
	if err != nil {
		d.warnings.Do(func() { d.logger.Warn(message, "error", err) })
	}
}
